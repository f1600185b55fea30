#include "storagenode/node.h"

#include <inttypes.h>

#include "common/base/thread.h"
#include "common/rpc/methods.h"
#include "storagenode/apply.h"
#include "storagenode/reads.h"

#define HOLDER_FILTER_BITS (1U << 23)
#define LEASE_WATCH_INTERVAL (5 * MILLISECOND)

bool storage_node_accepts(const struct storage_node *node, uint32_t slot, uint64_t epoch,
                          struct error *error)
{
    const char *name = node->identity.name;
    if (node->writer == NULL)
        return FAIL(error, UNAVAILABLE,
                    "%s is not ready: a new storage node must first reach all the others", name);
    if (slot < SLOT_COUNT && !slot_set_has(&node->slots, slot))
        return FAIL(error, WRONG_NODE,
                    "%s does not own slot %" PRIu32 ", so the cluster file does not match the "
                    "stores (the sender has epoch %" PRIu64 ", and the node %" PRIu64 ")",
                    name, slot, epoch, node->identity.cluster->epoch);
    return true;
}

static void on_coherence_timer(struct timer *timer)
{
    struct storage_node *node = CONTAINER_OF(timer, struct storage_node, coherence_timer);
    uint64_t next = coherence_tick(node->coherence, loop_now(node->loop));
    if (next != UINT64_MAX)
        timer_start(node->loop, timer, next);
}

/* Most invalidations are answered before the timer looks at them. */
void storage_node_watch_leases(struct storage_node *node)
{
    uint64_t soon = loop_now(node->loop) + LEASE_WATCH_INTERVAL;
    if (!timer_running(&node->coherence_timer) || node->coherence_timer.due > soon)
        timer_start(node->loop, &node->coherence_timer, soon);
}

static const ProtobufCMessage *get_stats(void *context, const ProtobufCMessage *request,
                                         struct arena *arena, struct error *error)
{
    struct storage_node *node = context;
    (void)request;
    (void)error;
    uint64_t now = loop_now(node->loop);
    struct store_usage usage = store_usage(node->store);
    struct storage_metrics *metrics = &node->metrics;
    metrics->commits = node->writer != NULL ? (double)writer_commits(node->writer) : 0;
    metrics->load = load_at(&node->load, now);
    metrics->objects = (double)usage.objects;
    metrics->stored_bytes = (double)usage.stored_bytes;
    metrics->garbage_bytes = (double)usage.garbage_bytes;
    metrics->disk_bytes = (double)usage.disk_bytes;
    metrics->slots = node->slot_count;
    metrics->holders = (double)coherence_holders(node->coherence, now);
    return &stats_new(arena, &node->identity, storage_metric_table, metrics)->base;
}

static const ProtobufCMessage *get_slots(void *context, const ProtobufCMessage *request,
                                         struct arena *arena, struct error *error)
{
    struct storage_node *node = context;
    (void)request;
    (void)error;
    Pb__GetSlotsReply *reply = arena_alloc(arena, sizeof *reply);
    pb__get_slots_reply__init(reply);
    reply->cluster = (char *)node->identity.cluster->name;
    reply->name = (char *)node->identity.name;
    reply->owned = span_of(&node->slots, sizeof node->slots);
    return &reply->base;
}

static void *run_network(void *argument)
{
    struct storage_node *node = argument;
    loop_run(node->loop);
    return NULL;
}

static void free_node(struct storage_node *node)
{
    loop_drain(node->loop);
    if (node->writer != NULL)
        writer_stop(node->writer);
    if (node->readers != NULL)
        readers_stop(node->readers);
    loop_free(node->loop);
    coherence_free(node->coherence);
    table_free(&node->direct_targets);
    store_close(node->store);
    free(node);
}

struct storage_node *storage_node_start(const struct cluster *cluster,
                                        const struct storage_node_config *config,
                                        struct error *error)
{
    struct store *store =
        store_open(&(struct store_config){.dir = config->dir,
                                          .cluster = cluster->name,
                                          .node = config->name,
                                          .max_size = config->max_size,
                                          .lease = cluster->lease,
                                          .upload_expiry = cluster->upload_expiry},
                   error);
    if (store == NULL)
        return NULL;
    struct storage_node *node = xmalloc(sizeof *node);
    *node = (struct storage_node){
        .identity = {cluster, config->name, "storage", clock_now()},
        .loop = loop_new(),
        .store = store,
        .coherence_timer.fire = on_coherence_timer,
        .spindle.medium = config->emulate_disk,
        .coherence = coherence_new(
            &(struct coherence_config){.lease = cluster->lease,
                                       .quiet_until = clock_now() + store_earlier_lease(store),
                                       .filter_bits = HOLDER_FILTER_BITS,
                                       .send = reads_send_control,
                                       .cleared = apply_cleared}),
    };
    store_slots(store, &node->slots);
    node->readers = readers_start(node->loop, store, error);
    if (node->readers != NULL)
        node->server = rpc_server_new(config->listen, &node->loop, 1, error);
    if (node->server == NULL) {
        free_node(node);
        return NULL;
    }
    rpc_server_add_stream(node->server, node->loop, METHOD_STORAGE_READ, reads_accept, node);
    rpc_server_add_stream(node->server, node->loop, METHOD_STORAGE_APPLY, apply_accept, node);
    rpc_server_add_unary(node->server, METHOD_GET_SLOTS, &pb__get_slots_request__descriptor,
                         get_slots, node);
    rpc_server_add_unary(node->server, METHOD_GET_STATS, &pb__get_stats_request__descriptor,
                         get_stats, node);
    rpc_server_start(node->server);
    node->thread = thread_start("network", run_network, node);
    return node;
}

struct opening {
    struct storage_node *node;
    const struct slot_set *slots;
};

static void open_slots(void *argument)
{
    const struct opening *opening = argument;
    struct storage_node *node = opening->node;
    node->slots = *opening->slots;
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++)
        node->slot_count += slot_set_has(&node->slots, slot);
    node->writer = writer_start(node->loop, node->store);
}

void storage_node_serve(struct storage_node *node, const struct slot_set *slots)
{
    loop_call(node->loop, open_slots, &(struct opening){node, slots});
    rpc_server_set_serving(node->server, true);
}

void storage_node_stop(struct storage_node *node)
{
    rpc_server_stop(node->server);
    loop_stop(node->loop);
    pthread_join(node->thread, NULL);
    free_node(node);
}
