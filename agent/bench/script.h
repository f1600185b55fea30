/* A workload held in memory: its objects, and the order in which they are read. */
#pragma once

#include <stdatomic.h>

#include "agent/workload/workload.h"
#include "common/base/table.h"

#define SCRIPT_REQUESTS_MAX 200000000

struct script_object {
    struct table_link link; /* Its key is the id. */
    uint64_t size;
    /* Each write has the next generation, and one object has one write at a time. */
    _Atomic uint32_t issued, acknowledged;
    atomic_bool being_written;
};

struct script {
    size_t object_count, request_count;
    struct script_object **objects, **requests;
    uint64_t object_bytes;
};

/* Free the script either way. */
bool script_load(struct script *script, struct workload *workload, struct error *error);
void script_free(struct script *script);
