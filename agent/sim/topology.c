#include "agent/sim/topology.h"

#include <assert.h>
#include <stdio.h>

#include "common/metrics/load.h"

/* Requests a second for each cache node. It sets how many requests a node's load remembers. */
#define NODE_RATE 10000

/* The map that `up` would write. Nothing connects to its addresses. */
static struct cluster *make_cluster(size_t cache_nodes, size_t storage_nodes)
{
    char *text;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    assert(out != NULL);
    fputs("name: simulated\ncache-nodes:\n", out);
    for (size_t i = 0; i < cache_nodes; i++)
        fprintf(out, "- {name: cache-%zu, address: 'cache.invalid:%zu', size: 1GiB}\n", i, i + 1);
    fputs("storage-nodes:\n", out);
    for (size_t i = 0; i < storage_nodes; i++)
        fprintf(out, "- {name: storage-%zu, address: 'storage.invalid:%zu', dir: s%zu}\n", i, i + 1,
                i);
    fclose(out);
    struct error error;
    struct cluster *cluster = cluster_parse(span_of(text, length), "simulated", &error);
    assert(cluster != NULL);
    free(text);
    return cluster;
}

void topology_init(struct topology *topology, size_t cache_nodes, size_t storage_nodes,
                   enum routing_mode routing)
{
    struct cluster *cluster = make_cluster(cache_nodes, storage_nodes);
    struct router_node *nodes = xcalloc(cache_nodes, sizeof *nodes);
    for (size_t i = 0; i < cache_nodes; i++)
        nodes[i] = (struct router_node){cluster->caches[i].name, cluster->caches[i].layer};
    *topology = (struct topology){.cluster = cluster,
                                  .router = router_new(routing, nodes, cache_nodes),
                                  .loads = xcalloc(cache_nodes, sizeof(struct load))};
    free(nodes);
}

void topology_free(struct topology *topology)
{
    router_free(topology->router);
    cluster_free(topology->cluster);
    free(topology->loads);
}

size_t topology_route(struct topology *topology, const struct policy_request *request)
{
    size_t count = topology->cluster->cache_count;
    if (count == 1)
        return 0;
    topology->now += SECOND / NODE_RATE / count;
    size_t node = router_pick(topology->router, request->id, topology->now);
    load_add(&topology->loads[node], 1, (double)request->read_length, topology->now);
    router_report(topology->router, node, topology->loads[node].rate, topology->now);
    return node;
}
