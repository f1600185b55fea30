#include "common/policy/parts/stretch.h"

#include <assert.h>
#include <sys/mman.h>

#include "common/base/alloc.h"

#define HUGE_PAGE (2 * MIB)

static unsigned segment_of(size_t position)
{
    return floor_log2(position + STRETCH_FIRST) - STRETCH_FIRST_BITS;
}

/* Elements are read at random, so with small pages most reads of a large segment miss the TLB. */
static char *new_segment(size_t bytes)
{
    char *segment = bytes >= HUGE_PAGE ? aligned_alloc(HUGE_PAGE, roundup(bytes, HUGE_PAGE)) : NULL;
    if (segment == NULL)
        return xmalloc(bytes);
    madvise(segment, bytes, MADV_HUGEPAGE); /* Only a hint, which the system may refuse. */
    return segment;
}

void *stretch_push(struct stretch *stretch, size_t width)
{
    unsigned segment = segment_of(stretch->count);
    assert(segment + 1 < STRETCH_SEGMENTS);
    if (stretch->segments[segment] == NULL)
        stretch->segments[segment] = new_segment((STRETCH_FIRST << segment) * width);
    return stretch_at(stretch, stretch->count++, width);
}

void stretch_pop(struct stretch *stretch)
{
    assert(stretch->count > 0);
    stretch->count--;
    /* The slack keeps a count that wavers at a boundary from allocating each time. */
    char **spare = &stretch->segments[segment_of(stretch->count + stretch->count / 4 + 1) + 1];
    if (*spare != NULL) {
        free(*spare);
        *spare = NULL;
    }
}

void stretch_free(struct stretch *stretch)
{
    for (size_t i = 0; i < STRETCH_SEGMENTS; i++)
        free(stretch->segments[i]);
    *stretch = (struct stretch){0};
}
