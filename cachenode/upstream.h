/* A shard's stream to one storage node, and the lease that it carries. It reconnects by itself. */
#pragma once

#include "cachenode/lease.h"
#include "cachenode/shard.h"
#include "common/rpc/stream.h"

struct upstream {
    struct shard *shard;
    const struct storage_node_config *node;
    struct rpc_stream *stream; /* NULL while disconnected. */
    struct lease lease;
    struct list fills; /* Oldest first. */

    struct timer tick;
    uint64_t retry_at;
    bool stopped;
    struct error last_error;
    struct task acknowledge;
    uint64_t applied; /* The sequence of the last invalidation. */
};

void upstream_start(struct upstream *upstream, struct shard *shard,
                    const struct storage_node_config *node);

/* Fails the fills, and gives the lease back so that no write waits for it to run out. */
void upstream_stop(struct upstream *upstream);

/* Whether a fill can be sent now. Connects if it is time to try. */
bool upstream_ready(struct upstream *upstream, struct error *error);
