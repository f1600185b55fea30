/* Takes a queue's oldest members away until it is within its share. A share that was just cut may
 * be exceeded by millions of members, so one spill takes what this request added and a few more,
 * and leaves the rest to later requests. */
#pragma once

#include "common/policy/parts/queue.h"

#define SPILL_EXTRA 8

struct spill {
    struct queue *queue;
    uint64_t share, before;
    int extra;
};

/* Call it before adding to the queue. */
static inline struct spill spill_begin(struct queue *queue, uint64_t share)
{
    return (struct spill){queue, share, queue->size, SPILL_EXTRA};
}

/* The member that the caller must now take from the queue, or NULL. */
static inline struct entry *spill_next(struct spill *spill)
{
    uint64_t size = spill->queue->size;
    if (size <= spill->share || (size <= spill->before && spill->extra-- <= 0))
        return NULL;
    return queue_oldest(spill->queue);
}
