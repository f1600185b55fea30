#include "common/policy/parts/ladder.h"

void ladder_init(struct ladder *ladder)
{
    *ladder = (struct ladder){0};
    for (size_t i = 0; i < LADDER_RUNGS; i++)
        queue_init(&ladder->rungs[i]);
}

void ladder_step(struct ladder *ladder)
{
    struct queue *passed = &ladder->rungs[ladder_place(ladder->floor)];
    size_t place = ladder_place(++ladder->floor);
    ladder->lowest = MAX(ladder->lowest, ladder->floor);
    if (list_empty(&passed->entries))
        return;
    struct queue *bottom = &ladder->rungs[place];
    list_splice(&passed->entries, &bottom->entries);
    list_splice(&bottom->entries, &passed->entries);
    bottom->size += passed->size;
    passed->size = 0;
    ladder->marks[place / 64] |= 1ULL << place % 64;
}

int64_t ladder_next(struct ladder *ladder, int64_t rank)
{
    int64_t end = ladder->floor + LADDER_RUNGS;
    while (rank < end) {
        size_t place = ladder_place(rank);
        uint64_t marks = ladder->marks[place / 64] >> place % 64;
        if (marks == 0)
            rank += (int64_t)(64 - place % 64);
        else if ((marks & 1) == 0)
            rank += __builtin_ctzll(marks);
        else if (list_empty(&ladder->rungs[place].entries))
            ladder->marks[place / 64] ^= 1ULL << place % 64;
        else
            return rank;
    }
    return end;
}
