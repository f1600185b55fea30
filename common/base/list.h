/* An intrusive circular list. A link that is zeroed or was removed is in no list. */
#pragma once

#include <stdbool.h>

#include "common/base/alloc.h"

struct list {
    struct list *prev, *next;
};

static inline void list_init(struct list *list)
{
    list->prev = list->next = list;
}

static inline bool list_empty(const struct list *list)
{
    return list->next == list;
}

static inline bool list_linked(const struct list *link)
{
    return link->next != NULL;
}

/* Adds at the end of a list; or, given a link, just before it. */
static inline void list_append(struct list *list, struct list *link)
{
    *link = (struct list){.prev = list->prev, .next = list};
    list->prev->next = link;
    list->prev = link;
}

/* Does nothing to a link that is in no list. */
static inline void list_remove(struct list *link)
{
    if (!list_linked(link))
        return;
    link->prev->next = link->next;
    link->next->prev = link->prev;
    *link = (struct list){0};
}

#ifdef __clang_analyzer__
/* The analyzer cannot know that a list is consistent, so it would find freed links in every one. */
struct list *list_shift(struct list *list);
#else
/* Removes and returns the first link, or NULL. */
static inline struct list *list_shift(struct list *list)
{
    struct list *link = list->next;
    if (link == list)
        return NULL;
    list->next = link->next;
    link->next->prev = list;
    *link = (struct list){0};
    return link;
}
#endif

/* Moves all of `from` to the end of `to`. */
static inline void list_splice(struct list *to, struct list *from)
{
    if (list_empty(from))
        return;
    from->next->prev = to->prev;
    to->prev->next = from->next;
    from->prev->next = to;
    to->prev = from->prev;
    list_init(from);
}

/* The body may remove the current link, and no other. */
#define list_each(link, head)                                                         \
    for (struct list *link = (head)->next, *link##_next = link->next; link != (head); \
         link = link##_next, link##_next = link->next)
