/* Residents in order of rank, in constant time. Ranks are whole numbers that drift upward. The
 * ladder has a queue for each of the LADDER_RUNGS ranks from its floor up, in a ring, and whatever
 * the rising floor passes joins the lowest rung. Of equal ranks, the oldest counts as the lowest.
 * The caller keeps each entry's rank. */
#pragma once

#include "common/policy/parts/queue.h"

#define LADDER_RUNGS 512

struct ladder {
    int64_t floor;
    int64_t lowest;                    /* No rung under this one is in use. */
    uint64_t marks[LADDER_RUNGS / 64]; /* Rungs that may be in use. */
    struct queue rungs[LADDER_RUNGS];
};

void ladder_init(struct ladder *ladder);

static inline size_t ladder_place(int64_t rank)
{
    return (uint64_t)rank % LADDER_RUNGS;
}

/* `rank` is under floor + LADDER_RUNGS. */
static inline void ladder_add(struct ladder *ladder, struct entry *entry, int64_t rank)
{
    rank = MAX(rank, ladder->floor);
    size_t place = ladder_place(rank);
    queue_push(&ladder->rungs[place], entry);
    ladder->marks[place / 64] |= 1ULL << place % 64;
    ladder->lowest = MIN(ladder->lowest, rank);
}

static inline void ladder_remove(struct ladder *ladder, struct entry *entry, int64_t rank)
{
    queue_remove(&ladder->rungs[ladder_place(MAX(rank, ladder->floor))], entry);
}

/* Raises the floor by one. */
void ladder_step(struct ladder *ladder);

/* The lowest rank in use from `rank` up, or else floor + LADDER_RUNGS. */
int64_t ladder_next(struct ladder *ladder, int64_t rank);

/* The lowest entry, or NULL. Its rung is ladder->lowest afterwards. */
static inline struct entry *ladder_bottom(struct ladder *ladder)
{
    if (list_empty(&ladder->rungs[ladder_place(ladder->lowest)].entries))
        ladder->lowest = ladder_next(ladder, ladder->lowest);
    return queue_oldest(&ladder->rungs[ladder_place(ladder->lowest)]);
}

/* Whether the entries ranked under `rank` add up to `size`, which is not 0. */
static inline bool ladder_covers(struct ladder *ladder, int64_t rank, uint64_t size)
{
    ladder_bottom(ladder);
    for (int64_t at = ladder->lowest; at < rank; at = ladder_next(ladder, at + 1)) {
        uint64_t here = ladder->rungs[ladder_place(at)].size;
        if (here >= size)
            return true;
        size -= here;
    }
    return false;
}
