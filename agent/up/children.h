/* The processes that `sacache up` runs. They die with it, however it ends. */
#pragma once

#include <sys/types.h>

#include "common/base/error.h"

struct child {
    char *name;
    pid_t pid; /* 0 once it has ended. */
};

struct children {
    const char *dir; /* Takes NAME.pid for each. */
    size_t count;
    struct child *all;
};

/* argv[0] is a program beside this one. Call it from the main thread. */
bool children_start(struct children *children, const char *name, const char *const *argv,
                    struct error *error);

/* If one has ended, says how in the error and returns true. Does not wait. */
bool children_reap(struct children *children, struct error *error);

/* Stops them, the last first, and frees the list. Returns whether all stopped cleanly. */
bool children_stop(struct children *children);
