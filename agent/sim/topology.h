/* Where a simulated cluster sends each request. It has a real cluster map and the agent's router.
 * Routing does not depend on what the caches hold, so all policies and sizes share one topology. */
#pragma once

#include "agent/routing/router.h"
#include "common/cluster/cluster.h"

struct topology {
    struct cluster *cluster;
    struct router *router;
    struct load *loads;
    uint64_t now;
};

/* Each count is from 1 to CLUSTER_NODES_MAX. */
void topology_init(struct topology *topology, size_t cache_nodes, size_t storage_nodes,
                   enum routing_mode routing);
void topology_free(struct topology *topology);

/* Picks the cache node, and adds the request to its load. */
size_t topology_route(struct topology *topology, const struct policy_request *request);

static inline size_t topology_owner(const struct topology *topology, uint64_t id)
{
    return topology->cluster->slot_owner[slot_of(id)];
}
