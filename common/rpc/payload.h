/* Bytes held as reference-counted gRPC slices, so that they pass from socket to socket without a
 * copy. A zeroed payload is empty. It may be moved by assignment, and released on any thread. */
#pragma once

#include <grpc/slice.h>

#include "common/base/span.h"

struct payload {
    size_t size;
    uint32_t count, capacity;
    grpc_slice first; /* The only slice, while `many` is NULL. */
    grpc_slice *many;
};

static inline const grpc_slice *payload_slice(const struct payload *payload, size_t index)
{
    return payload->many != NULL ? &payload->many[index] : &payload->first;
}

/* The bytes of one of `count` slices. A tiny slice keeps them inside the payload itself, so the
 * span lasts only until the payload is changed or moved. */
static inline struct span payload_span(const struct payload *payload, size_t index)
{
    const grpc_slice *slice = payload_slice(payload, index);
    return span_of(GRPC_SLICE_START_PTR(*slice), GRPC_SLICE_LENGTH(*slice));
}

/* A payload that points at the bytes and keeps nothing alive. It needs no clearing. */
static inline struct payload payload_borrow(struct span bytes)
{
    return (struct payload){.size = bytes.len,
                            .count = bytes.len > 0,
                            .first = grpc_slice_from_static_buffer(bytes.data, bytes.len)};
}

/* Appends a slice, and takes over the caller's reference. */
void payload_add(struct payload *payload, grpc_slice slice);

/* Appends memory from xmalloc(), and frees it with the last reference. */
void payload_add_owned(struct payload *payload, void *memory, size_t size);

/* Appends new references to `size` bytes of `from`, starting at `offset`. */
void payload_add_range(struct payload *payload, const struct payload *from, size_t offset,
                       size_t size);

void payload_copy_out(const struct payload *payload, void *out);
uint32_t payload_crc(const struct payload *payload);

/* Drops the references, and leaves the payload empty. */
void payload_clear(struct payload *payload);
