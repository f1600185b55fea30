#include "cachenode/upstream.h"

#include "cachenode/fill.h"
#include "common/base/log.h"
#include "common/rpc/methods.h"

#define TICKS_PER_LEASE 8
#define RECONNECT_DELAY (20 * MILLISECOND)
/* A storage node that leaves a renewal or a fill unanswered for this long is given up. */
#define RENEWAL_TIMEOUT (10 * SECOND)
#define FILL_TIMEOUT (120 * SECOND)

static uint64_t now_of(const struct upstream *upstream)
{
    return loop_now(upstream->shard->loop);
}

static void renew(struct upstream *upstream)
{
    if (lease_ask(&upstream->lease, now_of(upstream)))
        control_request(upstream->stream, (Pb__Control){.kind = CONTROL(RENEW)});
}

/* The other side may forget its holders, so the end of a stream is a lapse. */
static void on_closed(void *context, const struct error *error)
{
    struct upstream *upstream = context;
    error_set(&upstream->last_error, PB__CODE__UNAVAILABLE, "storage node %s at %s: %s",
              upstream->node->name, upstream->node->address, error->message);
    if (upstream->lease.expires != 0 && !upstream->stopped) {
        upstream->shard->metrics.lapses++;
        log_warn("lost %s", upstream->last_error.message);
    }
    upstream->stream = NULL;
    upstream->retry_at = now_of(upstream) + RECONNECT_DELAY;
    lease_drop(&upstream->lease);
    list_remove(&upstream->acknowledge.link);
    fill_fail_all(upstream, &upstream->last_error);
}

/* Deferred, so that one acknowledgement answers a whole message of invalidations. */
static void on_acknowledge(struct task *task)
{
    struct upstream *upstream = CONTAINER_OF(task, struct upstream, acknowledge);
    control_request(upstream->stream,
                    (Pb__Control){.kind = CONTROL(ACKNOWLEDGE), .sequence = upstream->applied});
}

static void take_control(struct upstream *upstream, const Pb__Control *control)
{
    struct shard *shard = upstream->shard;
    uint32_t term = upstream->lease.term;
    if (control->kind == CONTROL(GRANT)) {
        lease_granted(&upstream->lease, control->lease_ms * MILLISECOND, control->lapsed,
                      now_of(upstream));
        shard->metrics.lapses += upstream->lease.term != term;
    } else if (control->kind == CONTROL(INVALIDATE) || control->kind == CONTROL(INVALIDATE_ALL)) {
        if (control->kind == CONTROL(INVALIDATE))
            fill_invalidate(shard, control->key_hash);
        else
            lease_end_term(&upstream->lease);
        shard->metrics.invalidations++;
        upstream->applied = control->sequence;
        loop_defer(shard->loop, &upstream->acknowledge);
    }
}

static void on_reply(void *context, struct wire_item *item)
{
    const Pb__ReadReply *reply = (const Pb__ReadReply *)item->message;
    if (reply->control != NULL)
        take_control(context, reply->control);
    else
        fill_reply(context, reply, item);
}

bool upstream_ready(struct upstream *upstream, struct error *error)
{
    static const struct rpc_stream_handler handler = {
        .item_type = &pb__read_reply__descriptor, .received = on_reply, .closed = on_closed};
    if (upstream->stream == NULL) {
        if (upstream->stopped || now_of(upstream) < upstream->retry_at) {
            *error = upstream->last_error;
            return false;
        }
        upstream->stream = rpc_stream_open(upstream->shard->loop, upstream->node->address,
                                           METHOD_STORAGE_READ, &handler, upstream);
        renew(upstream);
    }
    return rpc_stream_backlog(upstream->stream) <= RPC_BACKLOG_HIGH ||
           FAIL(error, OVERLOADED, "storage node %s is not reading", upstream->node->name);
}

static bool is_stuck(const struct upstream *upstream)
{
    uint64_t now = now_of(upstream), oldest = fill_oldest(upstream);
    return (upstream->lease.asking && now - upstream->lease.asked_at > RENEWAL_TIMEOUT) ||
           (oldest < now && now - oldest > FILL_TIMEOUT);
}

static void on_tick(struct timer *timer)
{
    struct upstream *upstream = CONTAINER_OF(timer, struct upstream, tick);
    struct shard *shard = upstream->shard;
    struct error error;
    if (upstream->stream != NULL && is_stuck(upstream)) {
        rpc_stream_close(upstream->stream);
        on_closed(upstream, &(struct error){.message = "no answer in time"});
    } else if (upstream_ready(upstream, &error)) {
        renew(upstream);
    }
    uint64_t interval = MIN(shard->cluster->lease / TICKS_PER_LEASE, SECOND / 4);
    timer_start(shard->loop, timer, now_of(upstream) + interval);
}

void upstream_start(struct upstream *upstream, struct shard *shard,
                    const struct storage_node_config *node)
{
    *upstream = (struct upstream){
        .shard = shard, .node = node, .tick.fire = on_tick, .acknowledge.run = on_acknowledge};
    list_init(&upstream->fills);
    on_tick(&upstream->tick);
}

void upstream_stop(struct upstream *upstream)
{
    upstream->stopped = true;
    timer_stop(upstream->shard->loop, &upstream->tick);
    if (upstream->stream != NULL) {
        control_request(upstream->stream, (Pb__Control){.kind = CONTROL(RELEASE)});
        rpc_stream_finish(upstream->stream);
    }
    on_closed(upstream, &(struct error){.message = "this cache node is stopping"});
}
