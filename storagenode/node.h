/* A running storage node. One network thread owns all of this; the disk has threads of its own.
 *
 *     session.c  what every stream shares: its life, and its turn at the disk
 *     reads.c    Storage.Read: reads, direct sends and lease traffic
 *     apply.c    Storage.Apply: writes and listings
 */
#pragma once

#include <pthread.h>

#include "common/base/table.h"
#include "common/metrics/load.h"
#include "common/metrics/stats.h"
#include "storagenode/coherence.h"
#include "storagenode/disk.h"
#include "storagenode/spindle.h"

struct storage_node {
    struct node_identity identity;
    struct loop *loop;
    pthread_t thread;
    struct rpc_server *server;
    struct store *store;
    struct readers *readers;
    struct writer *writer; /* NULL until the node is ready. */
    struct slot_set slots;
    uint32_t slot_count;

    struct coherence *coherence;
    struct timer coherence_timer;
    struct spindle spindle;
    struct table direct_targets; /* Sessions, by their id. */
    size_t write_bytes;          /* Received, and not yet answered. */

    struct storage_metrics metrics;
    struct load load;
};

/* Opens the store and listens, but refuses requests until storage_node_serve(). Borrows the
 * cluster. */
struct storage_node *storage_node_start(const struct cluster *cluster,
                                        const struct storage_node_config *config,
                                        struct error *error);

/* Begins to serve these slots. */
void storage_node_serve(struct storage_node *node, const struct slot_set *slots);

/* Commits the writes that it has taken. */
void storage_node_stop(struct storage_node *node);

/* The rest is for the network thread. */

/* Whether the node is ready and, unless `slot` is SLOT_COUNT, owns it. */
bool storage_node_accepts(const struct storage_node *node, uint32_t slot, uint64_t epoch,
                          struct error *error);

/* Call it after a write has begun or a holder has left. */
void storage_node_watch_leases(struct storage_node *node);
