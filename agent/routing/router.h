/* Chooses the cache node for a block. It does no I/O and reads no clock, so the simulator runs the
 * same code as the agent. It belongs to one thread. Nodes are numbered as they were given. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ROUTING_MODES "adaptive|two-choices|hash"

enum routing_mode {
    ROUTING_ADAPTIVE,
    ROUTING_TWO_CHOICES,
    ROUTING_HASH,
};

#define ROUTER_NONE SIZE_MAX

struct router_node {
    const char *name;
    int layer; /* 0 or 1. */
};

struct router *router_new(enum routing_mode mode, const struct router_node *nodes, size_t count);
void router_free(struct router *router);

/* Counts a request for the block whose hash is `id`, and returns the least loaded of its
 * candidates that are up, or ROUTER_NONE: go to storage. */
size_t router_pick(struct router *router, uint64_t id, uint64_t now);

/* After `failed` could not serve the block: its other candidate if that is up, or ROUTER_NONE. */
size_t router_fallback(const struct router *router, uint64_t id, size_t failed);

/* A request was sent to the node, for about `bytes` (0 if unknown). */
void router_sent(struct router *router, size_t node, uint64_t bytes);

/* That request has ended, in any way. `bytes` is as it was for router_sent(). */
void router_ended(struct router *router, size_t node, uint64_t bytes);

/* A reply told the node's load; see common/metrics/load.h. */
void router_report(struct router *router, size_t node, double load, uint64_t now);

/* Nodes start up. */
void router_set_up(struct router *router, size_t node, bool up);
