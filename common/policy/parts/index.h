/* The residents by id. The table splits or merges a bucket or two at a time, so it never pauses. */
#pragma once

#include <stdint.h>

#include "common/base/list.h"
#include "common/policy/parts/stretch.h"

#define ENTRY_SIZE_BITS 56

/* A resident. A policy that needs more puts this first in a struct of its own. */
struct entry {
    uint64_t id;
    struct entry *chain;
    void *value;
    uint64_t size : ENTRY_SIZE_BITS;
    uint64_t tag : 8; /* The policy's to use, such as for which queue holds the entry. */
    struct list link; /* The policy's to use; see queue.h. */
};

struct index {
    struct stretch buckets; /* Of struct entry *. */
    size_t count;
};

/* Routing, sharding and sampling have each fixed some bits of the ids that reach one policy. */
static inline uint32_t id_hash(uint64_t id)
{
    return (uint32_t)((id * 0x9e3779b97f4a7c15ULL) >> 32);
}

static inline struct entry **index_bucket(const struct index *index, uint64_t id)
{
    return stretch_at(&index->buckets, stretch_bucket(&index->buckets, id_hash(id)),
                      sizeof(struct entry *));
}

static inline struct entry *index_find(const struct index *index, uint64_t id)
{
    struct entry *entry = *index_bucket(index, id);
    while (entry != NULL && entry->id != id)
        entry = entry->chain;
    return entry;
}

void index_init(struct index *index);
void index_insert(struct index *index, struct entry *entry);
void index_remove(struct index *index, struct entry *entry);

/* Frees the entries too. */
void index_free(struct index *index);
