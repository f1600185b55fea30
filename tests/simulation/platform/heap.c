#include "tests/simulation/platform/heap.h"

#include <assert.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/base/alloc.h"
#include "tests/simulation/platform/replace.h"

#define REGION_SIZE (1 * GIB)

struct block {
    struct block *next_free;
    size_t order; /* It has 2^order bytes. */
    uint8_t bytes[];
};

static uint8_t *region; /* NULL under AddressSanitizer, which must see each allocation. */
static size_t used;
static struct block *free_blocks[64];

void heap_reset(void)
{
#ifndef __SANITIZE_ADDRESS__
    if (region == NULL)
        region = xmalloc(REGION_SIZE);
#endif
    used = 0;
    memset(free_blocks, 0, sizeof free_blocks);
}

static struct block *block_of(void *memory)
{
    bool ours = region != NULL && (uintptr_t)memory - (uintptr_t)region < REGION_SIZE;
    return ours ? CONTAINER_OF(memory, struct block, bytes) : NULL;
}

WATCH(xmalloc, void *, size_t size)
{
    if (region == NULL)
        return real_xmalloc(size);
    size_t order = 64 - (size_t)__builtin_clzll(MAX(size, 16) - 1);
    struct block *block = free_blocks[order];
    if (block != NULL) {
        free_blocks[order] = block->next_free;
        return block->bytes;
    }
    block = (struct block *)(region + used);
    used += sizeof *block + (1ULL << order);
    assert(used < REGION_SIZE);
    block->order = order;
    return block->bytes;
}

REPLACE(xcalloc, void *, size_t count, size_t size)
{
    return memset(new_xmalloc(count * size), 0, count * size);
}

WATCH(free, void, void *memory)
{
    struct block *block = block_of(memory);
    if (block == NULL) {
        real_free(memory);
        return;
    }
    block->next_free = free_blocks[block->order];
    free_blocks[block->order] = block;
}

WATCH(xrealloc, void *, void *memory, size_t size)
{
    if (memory == NULL)
        return new_xmalloc(size);
    const struct block *block = block_of(memory);
    if (block == NULL)
        return real_xrealloc(memory, size);
    void *moved = memcpy(new_xmalloc(size), memory, MIN(size, 1ULL << block->order));
    new_free(memory);
    return moved;
}
