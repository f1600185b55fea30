#include "common/policy/parts/history.h"

#include <string.h>

#define WAYS 8

/* Newest first. A hash of 0 marks a free way. */
struct set {
    uint32_t hashes[WAYS];
    uint32_t notes[WAYS];
};

static uint32_t hash_of(uint64_t id)
{
    return id_hash(id) | 1U << 31;
}

static struct set *set_at(const struct history *history, size_t position)
{
    return stretch_at(&history->sets, position, sizeof(struct set));
}

static struct set *set_of(const struct history *history, uint32_t hash)
{
    return set_at(history, stretch_bucket(&history->sets, hash));
}

/* Returns WAYS if there is none. Written without branches, so that it compiles to vector code. */
static unsigned way_of(const struct set *set, uint32_t hash)
{
    static const uint32_t bits[WAYS] = {1, 2, 4, 8, 16, 32, 64, 128};
    uint32_t matches = 0;
    for (unsigned way = 0; way < WAYS; way++)
        matches |= bits[way] & -(uint32_t)(set->hashes[way] == hash);
    return (unsigned)__builtin_ctz(matches | 1U << WAYS);
}

uint32_t *history_find(const struct history *history, uint64_t id)
{
    if (history->sets.count == 0)
        return NULL;
    struct set *set = set_of(history, hash_of(id));
    unsigned way = way_of(set, hash_of(id));
    return way < WAYS ? &set->notes[way] : NULL;
}

static void put(struct history *history, uint32_t hash, uint32_t note)
{
    struct set *set = set_of(history, hash);
    for (unsigned way = 0; way < WAYS && hash != 0; way++) {
        uint32_t older_hash = set->hashes[way], older_note = set->notes[way];
        set->hashes[way] = hash;
        set->notes[way] = note;
        hash = older_hash;
        note = older_note;
    }
}

static void put_all(struct history *history, struct set set)
{
    for (unsigned way = WAYS; way-- > 0;)
        put(history, set.hashes[way], set.notes[way]);
}

static void grow(struct history *history)
{
    memset(stretch_push(&history->sets, sizeof(struct set)), 0, sizeof(struct set));
    if (history->sets.count == 1)
        return;
    struct set *parent = set_at(history, stretch_parent(&history->sets));
    struct set moved = *parent;
    *parent = (struct set){0};
    put_all(history, moved);
}

static void shrink(struct history *history)
{
    struct set moved = *set_at(history, history->sets.count - 1);
    stretch_pop(&history->sets);
    put_all(history, moved);
}

void history_add(struct history *history, uint64_t id, uint32_t note, size_t limit)
{
    size_t wanted = limit / WAYS + 1;
    if (history->sets.count < wanted)
        grow(history);
    else if (history->sets.count > 2 * wanted)
        shrink(history);
    put(history, hash_of(id), note);
}

void history_forget(uint32_t *note)
{
    *(uint32_t *)((char *)note - offsetof(struct set, notes)) = 0;
}

void history_free(struct history *history)
{
    stretch_free(&history->sets);
}
