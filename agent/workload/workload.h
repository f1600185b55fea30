/* A stream of reads for `bench` and `sim`: a trace, or a generated one. */
#pragma once

#include "common/options/cli.h"

struct workload_options {
    const char *trace;
    const char *id_column, *size_column;
    double zipf;
    uint64_t objects, requests, seed;
    const char *sizes;
};

#define WORKLOAD_OPTIONS_INIT \
    {                         \
        .zipf = -1            \
    }

extern const struct setting workload_flags[];

struct workload_request {
    uint64_t id; /* A hash. One id always has the same size. */
    uint64_t size;
};

enum workload_result {
    WORKLOAD_REQUEST,
    WORKLOAD_END,
    WORKLOAD_FAILED,
};

struct workload {
    enum workload_result (*next)(struct workload *workload, struct workload_request *request,
                                 struct error *error);
    void (*close)(struct workload *workload);
};

/* Exits on wrong usage. Returns NULL if the trace cannot be read. */
struct workload *workload_open(const struct cli *cli, const struct workload_options *options,
                               struct error *error);
