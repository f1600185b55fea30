/* One policy at one size, as a single cache or as a cluster under the real routing code. It caches
 * whole objects, and counts only their payload. */
#pragma once

#include "agent/sim/topology.h"

struct model_config {
    struct policy_config policy;     /* For each cache node. */
    const struct topology *topology; /* Borrowed. */
    bool looks_ahead;                /* Each run of requests is tuned on before it is served. */
    uint64_t warmup;                 /* Requests that count for nothing. */
};

/* Consecutive requests of the workload, grouped by cache node and otherwise in order. */
struct model_run {
    size_t length;
    struct policy_request *requests;
    uint64_t *positions; /* Of each request in the workload. */
    size_t *starts;      /* Where each node's requests begin, and then `length`. */
};

struct model_result {
    char policy[128];
    uint64_t cache_size, requests;
    double hit_ratio, byte_hit_ratio, time_saved;
    double bandwidth; /* Bytes a modelled second. */
    double imbalance; /* The busiest cache node's requests over the mean. */
    uint64_t searches;
    double search_seconds; /* Of the last search. */
};

/* The policy must have passed policy_check(). Returns NULL if it should look ahead and cannot. */
struct model *model_new(const struct model_config *config);
void model_free(struct model *model);

void model_run(struct model *model, const struct model_run *run);
struct model_result model_result(const struct model *model);
