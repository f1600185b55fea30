#include "common/base/table.h"

#include "common/base/alloc.h"
#include "common/base/random.h"

static struct table_link **bucket_of(const struct table *table, uint64_t key)
{
    return &table->buckets[mix64(key) & (table->bucket_count - 1)];
}

static void push(struct table *table, struct table_link *link)
{
    struct table_link **bucket = bucket_of(table, link->key);
    link->next = *bucket;
    *bucket = link;
}

static void grow(struct table *table)
{
    struct table old = *table;
    table->bucket_count = MAX(old.bucket_count * 2, 64);
    table->buckets = xcalloc(table->bucket_count, sizeof *table->buckets);
    for (size_t i = 0; i < old.bucket_count; i++) {
        for (struct table_link *link = old.buckets[i], *next; link != NULL; link = next) {
            next = link->next;
            push(table, link);
        }
    }
    free(old.buckets);
}

void table_insert(struct table *table, struct table_link *link, uint64_t key)
{
    if (table->count == table->bucket_count)
        grow(table);
    link->key = key;
    push(table, link);
    table->count++;
}

void table_remove(struct table *table, struct table_link *link)
{
    struct table_link **at = bucket_of(table, link->key);
    while (*at != link)
        at = &(*at)->next;
    *at = link->next;
    table->count--;
}

static struct table_link *scan(struct table_link *link, uint64_t key)
{
    while (link != NULL && link->key != key)
        link = link->next;
    return link;
}

struct table_link *table_find(const struct table *table, uint64_t key)
{
    return table->count > 0 ? scan(*bucket_of(table, key), key) : NULL;
}

struct table_link *table_find_next(const struct table_link *link)
{
    return scan(link->next, link->key);
}

void table_free(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}
