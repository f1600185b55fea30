/* One policy at one size, as a single cache or as a cluster under the real routing code. It caches
 * whole objects, and counts only their payload. */
#pragma once

#include "agent/routing/router.h"
#include "common/policy/policy.h"

struct model_config {
    struct policy_config policy; /* For each cache node. */
    uint64_t cache_nodes, storage_nodes;
    enum routing_mode routing;
    bool looks_ahead; /* Each run of requests is tuned on before it is served. */
    uint64_t warmup;  /* Requests that count for nothing. */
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

void model_run(struct model *model, const struct policy_request *requests, size_t count);
struct model_result model_result(const struct model *model);
