/* Writing the files of a new cluster. */
#pragma once

#include <sys/types.h>

#include "common/base/error.h"

/* Replaces DIR/NAME in one step, synced, and makes the folders that lead to it. */
bool setup_write(const char *dir, const char *name, struct span text, mode_t mode,
                 struct error *error);

bool setup_exists(const char *dir, const char *name);
