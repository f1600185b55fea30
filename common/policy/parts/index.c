#include "common/policy/parts/index.h"

/* A small table can afford to be sparse, which shortens its chains. */
#define SPARSE_BUCKETS 16384
#define SPARSENESS 4

static struct entry **bucket_at(const struct index *index, size_t position)
{
    return stretch_at(&index->buckets, position, sizeof(struct entry *));
}

static size_t buckets_wanted(const struct index *index)
{
    return MAX(index->count, MIN(SPARSENESS * index->count, SPARSE_BUCKETS));
}

static void link_entry(struct index *index, struct entry *entry)
{
    struct entry **bucket = index_bucket(index, entry->id);
    entry->chain = *bucket;
    *bucket = entry;
}

static void link_chain(struct index *index, struct entry *chain)
{
    while (chain != NULL) {
        struct entry *entry = chain;
        chain = entry->chain;
        link_entry(index, entry);
    }
}

static void add_bucket(struct index *index)
{
    *(struct entry **)stretch_push(&index->buckets, sizeof(struct entry *)) = NULL;
}

void index_init(struct index *index)
{
    *index = (struct index){0};
    add_bucket(index);
}

void index_insert(struct index *index, struct entry *entry)
{
    link_entry(index, entry);
    index->count++;
    while (index->buckets.count < buckets_wanted(index)) {
        add_bucket(index);
        struct entry **parent = bucket_at(index, stretch_parent(&index->buckets));
        struct entry *chain = *parent;
        *parent = NULL;
        link_chain(index, chain);
    }
}

void index_remove(struct index *index, struct entry *entry)
{
    struct entry **link = index_bucket(index, entry->id);
    while (*link != entry)
        link = &(*link)->chain;
    *link = entry->chain;
    index->count--;
    while (index->buckets.count > 2 * buckets_wanted(index) + STRETCH_FIRST) {
        struct entry *chain = *bucket_at(index, index->buckets.count - 1);
        stretch_pop(&index->buckets);
        link_chain(index, chain);
    }
}

void index_free(struct index *index)
{
    for (size_t i = 0; i < index->buckets.count; i++) {
        for (struct entry *entry = *bucket_at(index, i), *next; entry != NULL; entry = next) {
            next = entry->chain;
            free(entry);
        }
    }
    stretch_free(&index->buckets);
}
