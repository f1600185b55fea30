#include "agent/sim/model.h"

#include <assert.h>
#include <stdio.h>

#include "common/base/ratio.h"

struct cache_model {
    struct policy *policy;
    double requests, seconds;
};

struct model {
    struct model_config config;
    size_t cache_nodes, storage_nodes;
    struct cache_model *caches;
    double *storage_seconds;
    uint64_t requests, hits;
    double bytes, hit_bytes, cost, hit_cost;
};

struct model *model_new(const struct model_config *config)
{
    struct model *model = xcalloc(1, sizeof *model);
    model->config = *config;
    model->cache_nodes = config->topology->cluster->cache_count;
    model->storage_nodes = config->topology->cluster->storage_count;
    model->storage_seconds = xcalloc(model->storage_nodes, sizeof *model->storage_seconds);
    model->caches = xcalloc(model->cache_nodes, sizeof *model->caches);
    for (size_t i = 0; i < model->cache_nodes; i++) {
        struct policy_config policy = config->policy;
        struct error error;
        policy.seed += i;
        model->caches[i].policy = policy_new(&policy, &error);
        assert(model->caches[i].policy != NULL);
    }
    struct policy_request sample = {.size = 1, .read_length = 1};
    if (config->looks_ahead && !policy_foresee(model->caches[0].policy, &sample, 1)) {
        model_free(model);
        return NULL;
    }
    return model;
}

void model_free(struct model *model)
{
    for (size_t i = 0; i < model->cache_nodes; i++)
        policy_free(model->caches[i].policy);
    free(model->caches);
    free(model->storage_seconds);
    free(model);
}

static void count(struct model *model, struct cache_model *cache,
                  const struct policy_request *request, bool hit)
{
    const struct cost_model *costs = &model->config.policy.cost;
    double size = (double)request->read_length, saved = cost_saved(costs, size);
    model->requests++;
    model->bytes += size;
    model->cost += saved;
    cache->requests++;
    if (hit) {
        model->hits++;
        model->hit_bytes += size;
        model->hit_cost += saved;
        cache->seconds += medium_seconds(&costs->cache, size);
    } else {
        model->storage_seconds[topology_owner(model->config.topology, request->id)] +=
            medium_seconds(&costs->storage, size);
    }
}

static void serve(struct model *model, size_t node, const struct model_run *run)
{
    struct cache_model *cache = &model->caches[node];
    size_t first = run->starts[node], end = run->starts[node + 1];
    if (model->config.looks_ahead && first < end)
        policy_foresee(cache->policy, run->requests + first, end - first);
    for (size_t i = first; i < end; i++) {
        const struct policy_request *request = &run->requests[i];
        bool hit = policy_peek(cache->policy, request->id) != NULL;
        if (hit)
            policy_hit(cache->policy, request);
        else
            policy_miss(cache->policy, request, model);
        if (run->positions[i] >= model->config.warmup)
            count(model, cache, request, hit);
    }
}

void model_run(struct model *model, const struct model_run *run)
{
    for (size_t node = 0; node < model->cache_nodes; node++)
        serve(model, node, run);
}

struct model_result model_result(const struct model *model)
{
    const struct model_config *config = &model->config;
    double busiest = 0, most_requests = 0;
    for (size_t i = 0; i < model->storage_nodes; i++)
        busiest = MAX(busiest, model->storage_seconds[i]);
    for (size_t i = 0; i < model->cache_nodes; i++) {
        busiest = MAX(busiest, model->caches[i].seconds);
        most_requests = MAX(most_requests, model->caches[i].requests);
    }
    bool is_cluster = model->cache_nodes > 1 || model->storage_nodes > 1;
    double seconds = is_cluster ? busiest : model->caches[0].seconds + model->storage_seconds[0];
    struct policy_search search;
    bool tuned = policy_search(model->caches[0].policy, &search);
    struct model_result result = {
        .cache_size = config->policy.capacity,
        .requests = model->requests,
        .hit_ratio = ratio((double)model->hits, (double)model->requests),
        .byte_hit_ratio = ratio(model->hit_bytes, model->bytes),
        .time_saved = ratio(model->hit_cost, model->cost),
        .bandwidth = ratio(model->bytes, seconds),
        .imbalance = ratio(most_requests * (double)model->cache_nodes, (double)model->requests),
        .searches = tuned ? search.count : 0,
        .search_seconds = tuned ? search.seconds : 0,
    };
    snprintf(result.policy, sizeof result.policy, "%s%s", config->policy.spec,
             config->looks_ahead ? "+look-ahead" : "");
    return result;
}
