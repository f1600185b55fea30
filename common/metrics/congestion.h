/* How long a newcomer to a queue would wait: its length, times the pace at which it has lately
 * moved. It needs no model of what serves the queue. A zeroed one is empty. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "common/base/clock.h"

#define CONGESTION_MEMORY (4 * SECOND)

struct congestion {
    size_t waiting;
    uint64_t since; /* The queue has not been empty since, and `served` have left it. */
    double served;
};

/* A short queue is never congested, and nor is one that may be only a burst or a hiccup. */
struct congestion_limit {
    size_t waiting;
    uint64_t lasted, wait;
};

/* For reads, at a disk or at an origin. */
#define READ_CONGESTION ((struct congestion_limit){8, SECOND / 4, SECOND})

static inline void congestion_join(struct congestion *queue, uint64_t now)
{
    if (queue->waiting == 0)
        *queue = (struct congestion){.since = now};
    queue->waiting++;
}

static inline void congestion_leave(struct congestion *queue, uint64_t now)
{
    queue->waiting--;
    queue->served++;
    if (now > queue->since + CONGESTION_MEMORY) {
        queue->since += (now - queue->since) / 2;
        queue->served /= 2;
    }
}

static inline bool congestion_exceeds(const struct congestion *queue, struct congestion_limit limit,
                                      uint64_t now)
{
    if (queue->waiting <= limit.waiting || now < queue->since + limit.lasted)
        return false;
    double pace = (double)(now - queue->since) / (queue->served + 1);
    return (double)queue->waiting * pace > (double)limit.wait;
}
