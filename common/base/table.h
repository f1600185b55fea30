/* An intrusive hash table for work in flight, keyed by 64-bit numbers. It grows all at once, so it
 * is not for millions of entries. Keys may repeat. A zeroed table is empty and ready. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct table_link {
    struct table_link *next;
    uint64_t key;
};

struct table {
    struct table_link **buckets;
    size_t bucket_count;
    size_t count;
};

void table_insert(struct table *table, struct table_link *link, uint64_t key);
void table_remove(struct table *table, struct table_link *link);

/* A link with this key, or NULL. */
struct table_link *table_find(const struct table *table, uint64_t key);

/* The next link with the same key, or NULL. */
struct table_link *table_find_next(const struct table_link *link);

/* Frees the table's own memory, and none of the entries. */
void table_free(struct table *table);
