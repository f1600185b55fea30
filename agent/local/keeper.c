#include "agent/local/keeper.h"

#include <stdatomic.h>

#include "common/base/table.h"
#include "common/base/thread.h"
#include "common/cache/upstream.h"

#define HOLDS_MAX 4096

/* A storage node. Its stream is opened when the first of its heads is to be held. */
struct grantor {
    struct upstream upstream;
    /* The lease, for other threads. The term is written first and read last, so a new expiry is
     * never seen with an old term. */
    _Atomic uint32_t term;
    _Atomic uint64_t expires;
};

struct keeper {
    const struct cluster *cluster;
    struct local_cache *local;
    struct loop *loop;
    pthread_t thread;
    struct grantor *grantors;
    struct table holds; /* By the hash of the key, which is also the id of the request. */
    _Atomic size_t hold_count;
    struct cache_metrics metrics;
};

struct hold {
    struct task posted;
    struct keeper *keeper;
    struct table_link link;
    struct pending pending;
    uint32_t term;
    bool is_void;
    uint8_t version[ID_SIZE];
    struct entry_name name;
    uint8_t name_bytes[];
};

static void free_hold(struct hold *hold)
{
    if (list_linked(&hold->pending.link))
        table_remove(&hold->keeper->holds, &hold->link);
    list_remove(&hold->pending.link);
    hold->keeper->hold_count--;
    free(hold);
}

static struct hold *find_hold(struct keeper *keeper, uint64_t hash)
{
    struct table_link *link = table_find(&keeper->holds, hash);
    return link != NULL ? CONTAINER_OF(link, struct hold, link) : NULL;
}

static void on_reply(struct upstream *upstream, const Pb__ReadReply *reply,
                     const struct wire_item *item)
{
    (void)item;
    struct hold *hold = find_hold(upstream->owner, reply->id);
    if (hold == NULL)
        return;
    if (reply->unchanged && reply->held && !hold->is_void)
        local_cache_confirm(hold->keeper->local, &hold->name, hold->version, hold->term);
    free_hold(hold);
}

static void on_invalidate(struct upstream *upstream, uint64_t hash_of_key)
{
    struct keeper *keeper = upstream->owner;
    struct hold *hold = find_hold(keeper, hash_of_key);
    if (hold != NULL)
        hold->is_void = true;
    local_cache_drop(keeper->local, hash_of_key);
}

static void on_lost(struct upstream *upstream, const struct error *error)
{
    (void)error;
    list_each (link, &upstream->pending)
        free_hold(CONTAINER_OF(link, struct hold, pending.link));
}

static void on_lease_changed(struct upstream *upstream)
{
    struct grantor *grantor = CONTAINER_OF(upstream, struct grantor, upstream);
    grantor->term = upstream->lease.term;
    grantor->expires = upstream->lease.expires;
}

static struct upstream *upstream_for(struct keeper *keeper, uint32_t slot)
{
    static const struct upstream_handler handler = {on_reply, on_invalidate, on_lost,
                                                    on_lease_changed};
    size_t owner = keeper->cluster->slot_owner[slot];
    struct upstream *upstream = &keeper->grantors[owner].upstream;
    if (upstream->node == NULL) {
        *upstream = (struct upstream){.loop = keeper->loop,
                                      .cluster = keeper->cluster,
                                      .node = &keeper->cluster->storages[owner],
                                      .handler = &handler,
                                      .owner = keeper,
                                      .metrics = &keeper->metrics};
        upstream_start(upstream);
    }
    return upstream;
}

static void on_posted(struct task *task)
{
    struct hold *hold = CONTAINER_OF(task, struct hold, posted);
    struct keeper *keeper = hold->keeper;
    struct upstream *upstream = upstream_for(keeper, slot_of(hold->name.hash));
    struct error error;
    if (find_hold(keeper, hold->name.hash) != NULL || !upstream_ready(upstream, &error)) {
        free_hold(hold);
        return;
    }
    Pb__ReadRequest request = PB__READ_REQUEST__INIT;
    request.id = hold->name.hash;
    request.bucket = hold->name.bucket;
    request.key = hold->name.key;
    request.head_only = true;
    request.known_version = span_of(hold->version, ID_SIZE);
    hold->term = upstream->lease.term;
    table_insert(&keeper->holds, &hold->link, hold->name.hash);
    upstream_send(upstream, &request, &hold->pending);
}

void keeper_hold(struct keeper *keeper, const struct entry_name *name,
                 const uint8_t version[ID_SIZE])
{
    if (keeper->hold_count >= HOLDS_MAX)
        return;
    keeper->hold_count++;
    struct hold *hold = xmalloc(sizeof *hold + name->bucket.len + name->key.len);
    *hold = (struct hold){.posted.run = on_posted, .keeper = keeper};
    hold->name = entry_name_copy(name, hold->name_bytes);
    memcpy(hold->version, version, ID_SIZE);
    loop_post(keeper->loop, &hold->posted);
}

bool keeper_covers(const struct keeper *keeper, uint32_t slot, uint32_t term)
{
    const struct grantor *grantor = &keeper->grantors[keeper->cluster->slot_owner[slot]];
    struct lease lease = {.expires = grantor->expires};
    lease.term = grantor->term;
    return lease_covers(&lease, term, clock_now());
}

static void *run(void *argument)
{
    loop_run(((struct keeper *)argument)->loop);
    return NULL;
}

struct keeper *keeper_start(const struct cluster *cluster, struct local_cache *local)
{
    struct keeper *keeper = xcalloc(1, sizeof *keeper);
    keeper->cluster = cluster;
    keeper->local = local;
    keeper->loop = loop_new();
    keeper->grantors = xcalloc(cluster->storage_count, sizeof *keeper->grantors);
    keeper->thread = thread_start("lease-keeper", run, keeper);
    return keeper;
}

/* Posted, so that it comes after the last of the holds. */
static void give_up(void *argument)
{
    struct keeper *keeper = argument;
    for (size_t i = 0; i < keeper->cluster->storage_count; i++) {
        if (keeper->grantors[i].upstream.node != NULL)
            upstream_stop(&keeper->grantors[i].upstream);
    }
    loop_stop(keeper->loop);
}

void keeper_stop(struct keeper *keeper)
{
    loop_call(keeper->loop, give_up, keeper);
    pthread_join(keeper->thread, NULL);
    loop_free(keeper->loop);
    table_free(&keeper->holds);
    free(keeper->grantors);
    free(keeper);
}
