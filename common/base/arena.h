/* Many small allocations that are released together. A zeroed arena is empty and ready. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stddef.h>

#include "common/base/span.h"

struct arena {
    struct arena_chunk *chunks;
    char *next;
    size_t left;
};

/* Returns uninitialised memory, aligned for any of our types. */
__attribute__((returns_nonnull)) void *arena_alloc(struct arena *arena, size_t size);

/* Copies the bytes, and puts a NUL after them. */
struct span arena_copy(struct arena *arena, struct span bytes);

/* Unpacks a protobuf message into the arena. Returns NULL if it is malformed, or would take over 24
 * MiB. */
void *arena_unpack(struct arena *arena, const ProtobufCMessageDescriptor *type, struct span bytes);

/* Packs a protobuf message into the arena. */
struct span arena_pack(struct arena *arena, const ProtobufCMessage *message);

/* A deep copy of a protobuf message. */
__attribute__((returns_nonnull)) void *arena_clone(struct arena *arena,
                                                   const ProtobufCMessage *message);

/* Releases every allocation, but keeps one small chunk for the next use. */
void arena_reset(struct arena *arena);
void arena_free(struct arena *arena);
