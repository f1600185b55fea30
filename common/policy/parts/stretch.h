/* An array that grows and shrinks at its end without moving or copying anything, so that no request
 * pays for the array's size. Each segment is as long as all before it, and the system backs its
 * pages only once they are written. A zeroed stretch is empty and ready. Every call on one stretch
 * passes the same `width`, the size of an element. */
#pragma once

#include <stddef.h>

#define STRETCH_FIRST_BITS 4
#define STRETCH_FIRST ((size_t)1 << STRETCH_FIRST_BITS)
#define STRETCH_SEGMENTS 32

struct stretch {
    size_t count;
    char *segments[STRETCH_SEGMENTS];
};

static inline unsigned floor_log2(size_t number)
{
    return 63 - (unsigned)__builtin_clzll(number);
}

static inline void *stretch_at(const struct stretch *stretch, size_t position, size_t width)
{
    size_t shifted = position + STRETCH_FIRST;
    unsigned bits = floor_log2(shifted);
    return stretch->segments[bits - STRETCH_FIRST_BITS] + (shifted ^ ((size_t)1 << bits)) * width;
}

/* Adds an uninitialised element, and returns it. */
void *stretch_push(struct stretch *stretch, size_t width);

/* Drops the last element. */
void stretch_pop(struct stretch *stretch);
void stretch_free(struct stretch *stretch);

/* Linear hashing (Litwin, 1980), for a stretch of buckets that is not empty: a hash's bucket. */
static inline size_t stretch_bucket(const struct stretch *stretch, size_t hash)
{
    size_t mask = ((size_t)2 << floor_log2(stretch->count)) - 1;
    size_t bucket = hash & mask;
    return bucket < stretch->count ? bucket : bucket & (mask >> 1);
}

/* The bucket that the last one was split from, and merges into. There are at least two. */
static inline size_t stretch_parent(const struct stretch *stretch)
{
    size_t last = stretch->count - 1;
    return last ^ ((size_t)1 << floor_log2(last));
}
