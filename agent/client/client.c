#include <assert.h>

#include "agent/client/internal.h"

const struct setting client_flags[] = {
    {"routing", SETTING_CHOICE, offsetof(struct client_options, routing), ROUTING_MODES, "adaptive",
     "How many cache nodes may serve a block", NULL, NULL},
    {"timeout", SETTING_DURATION, offsetof(struct client_options, timeout), "TIME", "20s",
     "Deadline for each request to a node; at least two leases", "1ms", "5m"},
    {0},
};

struct client *client_new(struct loop *loop, const struct cluster *cluster,
                          const struct client_options *options)
{
    struct client *client = xcalloc(1, sizeof *client);
    client->loop = loop;
    client->cluster = cluster;
    client->local = options->local;
    client->timeout = MAX(options->timeout, 2 * cluster->lease);
    list_init(&client->by_deadline);

    struct router_node *nodes = xcalloc(cluster->cache_count, sizeof *nodes);
    client->caches = xcalloc(cluster->cache_count, sizeof *client->caches);
    for (size_t i = 0; i < cluster->cache_count; i++) {
        nodes[i] = (struct router_node){cluster->caches[i].name, cluster->caches[i].layer};
        peer_init(&client->caches[i], client, true, i);
    }
    client->router = router_new(options->routing, nodes, cluster->cache_count);
    free(nodes);

    client->storages = xcalloc(cluster->storage_count, sizeof *client->storages);
    for (size_t i = 0; i < cluster->storage_count; i++)
        peer_init(&client->storages[i], client, false, i);
    return client;
}

void client_free(struct client *client)
{
    assert(list_empty(&client->by_deadline));
    for (size_t i = 0; i < client->cluster->cache_count; i++)
        peer_free(&client->caches[i]);
    for (size_t i = 0; i < client->cluster->storage_count; i++)
        peer_free(&client->storages[i]);
    timer_stop(client->loop, &client->deadline_timer);
    table_free(&client->calls);
    router_free(client->router);
    free(client->caches);
    free(client->storages);
    free(client);
}
