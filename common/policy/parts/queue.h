/* Residents in order, oldest first, with the sum of their sizes. An entry is in one at most. */
#pragma once

#include "common/policy/parts/index.h"

struct queue {
    struct list entries;
    uint64_t size;
};

static inline void queue_init(struct queue *queue)
{
    list_init(&queue->entries);
    queue->size = 0;
}

/* Adds as the newest. */
static inline void queue_push(struct queue *queue, struct entry *entry)
{
    list_append(&queue->entries, &entry->link);
    queue->size += entry->size;
}

static inline void queue_remove(struct queue *queue, struct entry *entry)
{
    list_remove(&entry->link);
    queue->size -= entry->size;
}

/* Makes a member the newest. */
static inline void queue_touch(struct queue *queue, struct entry *entry)
{
    list_remove(&entry->link);
    list_append(&queue->entries, &entry->link);
}

/* The next newer member, or NULL. After NULL comes the oldest. */
static inline struct entry *queue_next(const struct queue *queue, const struct entry *entry)
{
    struct list *next = entry != NULL ? entry->link.next : queue->entries.next;
    return next != &queue->entries ? CONTAINER_OF(next, struct entry, link) : NULL;
}

static inline struct entry *queue_oldest(const struct queue *queue)
{
    return queue_next(queue, NULL);
}
