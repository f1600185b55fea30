#include "common/base/arena.h"

#include <assert.h>

#include "common/base/alloc.h"

struct arena_chunk {
    struct arena_chunk *older;
    size_t size;
    char memory[];
};

#ifdef SACACHE_FUZZ
/* Each allocation is a chunk of its exact size, so that ASan sees an overrun. */
#define ALIGNMENT 1
#define FIRST_CHUNK 1
#define LARGEST_CHUNK 1
#else
#define ALIGNMENT 8
#define FIRST_CHUNK (1 * KIB - sizeof(struct arena_chunk))
#define LARGEST_CHUNK (64 * KIB)
#endif

void *arena_alloc(struct arena *arena, size_t size)
{
    size = (MAX(size, 1) + ALIGNMENT - 1) & ~(size_t)(ALIGNMENT - 1);
    if (size > arena->left) {
        size_t grown = arena->chunks ? MIN(arena->chunks->size * 2, LARGEST_CHUNK) : FIRST_CHUNK;
        size_t capacity = MAX(size, grown);
        struct arena_chunk *chunk = xmalloc(sizeof *chunk + capacity);
        chunk->older = arena->chunks;
        chunk->size = capacity;
        *arena = (struct arena){.chunks = chunk, .next = chunk->memory, .left = capacity};
    }
    void *memory = arena->next;
    arena->next += size;
    arena->left -= size;
    return memory;
}

struct span arena_copy(struct arena *arena, struct span bytes)
{
    uint8_t *copy = arena_alloc(arena, bytes.len + 1);
    *span_put(copy, bytes) = '\0';
    return span_of(copy, bytes.len);
}

/* Two bytes of a message can unpack to a hundred. */
#define UNPACKED_MAX (24 * MIB)

struct unpacking {
    struct arena *arena;
    size_t used;
};

static void *allocate(void *context, size_t size)
{
    struct unpacking *unpacking = context;
    unpacking->used += size;
    return unpacking->used <= UNPACKED_MAX ? arena_alloc(unpacking->arena, size) : NULL;
}

static void keep(void *arena, void *memory)
{
    (void)arena;
    (void)memory;
}

void *arena_unpack(struct arena *arena, const ProtobufCMessageDescriptor *type, struct span bytes)
{
    ProtobufCAllocator allocator = {
        .alloc = allocate, .free = keep, .allocator_data = &(struct unpacking){arena, 0}};
    return protobuf_c_message_unpack(type, &allocator, bytes.len, bytes.data);
}

struct span arena_pack(struct arena *arena, const ProtobufCMessage *message)
{
    uint8_t *bytes = arena_alloc(arena, protobuf_c_message_get_packed_size(message));
    return span_of(bytes, protobuf_c_message_pack(message, bytes));
}

void *arena_clone(struct arena *arena, const ProtobufCMessage *message)
{
    void *copy = arena_unpack(arena, message->descriptor, arena_pack(arena, message));
    assert(copy != NULL);
    return copy;
}

void arena_reset(struct arena *arena)
{
    struct arena_chunk *kept = arena->chunks;
    if (kept == NULL || kept->size > LARGEST_CHUNK) {
        arena_free(arena);
        return;
    }
    arena->chunks = kept->older;
    arena_free(arena);
    kept->older = NULL;
    *arena = (struct arena){.chunks = kept, .next = kept->memory, .left = kept->size};
}

void arena_free(struct arena *arena)
{
    while (arena->chunks != NULL) {
        struct arena_chunk *chunk = arena->chunks;
        arena->chunks = chunk->older;
        free(chunk);
    }
    *arena = (struct arena){0};
}
