/* Lists of hosts, as an operator writes them. */
#pragma once

#include "common/base/arena.h"
#include "common/base/error.h"
#include "common/cluster/cluster.h"

struct host {
    const char *name;      /* In lower case, and without brackets. */
    const char *bracketed; /* As it goes before ":PORT". */
    unsigned port;         /* 0 if none was given. */
};

struct host_list {
    size_t count;
    struct host items[CLUSTER_NODES_MAX];
};

/* NAME, IPV4, IPV6 or [IPV6], and all but the bare IPV6 with an optional :PORT. */
bool host_parse(struct span text, struct arena *arena, struct host *host, struct error *error);

/* Hosts between commas, semicolons or white space. NULL is an empty list. */
bool host_list_parse(const char *text, struct arena *arena, struct host_list *list,
                     struct error *error);
