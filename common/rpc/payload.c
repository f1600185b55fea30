#include "common/rpc/payload.h"

#include "common/base/alloc.h"
#include "common/base/handoff.h"
#include "common/object/object.h"

void payload_add(struct payload *payload, grpc_slice slice)
{
    payload->size += GRPC_SLICE_LENGTH(slice);
    if (payload->count == 0) {
        payload->first = slice;
        payload->count = 1;
        return;
    }
    if (payload->count >= payload->capacity) {
        payload->capacity = MAX(payload->capacity * 2, 8);
        payload->many = xrealloc(payload->many, payload->capacity * sizeof(grpc_slice));
        payload->many[0] = payload->first;
    }
    payload->many[payload->count++] = slice;
}

void payload_add_owned(struct payload *payload, void *memory, size_t size)
{
    payload_add(payload, grpc_slice_new(memory, size, free));
}

void payload_add_range(struct payload *payload, const struct payload *from, size_t offset,
                       size_t size)
{
    for (size_t i = 0; i < from->count && size > 0; i++) {
        const grpc_slice *slice = payload_slice(from, i);
        size_t length = GRPC_SLICE_LENGTH(*slice);
        if (offset >= length) {
            offset -= length;
            continue;
        }
        size_t taken = MIN(size, length - offset);
        payload_add(payload, grpc_slice_sub(*slice, offset, offset + taken));
        size -= taken;
        offset = 0;
    }
}

void payload_copy_out(const struct payload *payload, void *out)
{
    for (size_t i = 0; i < payload->count; i++)
        out = span_put(out, payload_span(payload, i));
}

uint32_t payload_crc(const struct payload *payload)
{
    uint32_t crc = 0;
    for (size_t i = 0; i < payload->count; i++)
        crc = block_crc(crc, payload_span(payload, i));
    return crc;
}

void payload_clear(struct payload *payload)
{
    for (size_t i = 0; i < payload->count; i++)
        handoff_unref(*payload_slice(payload, i));
    free(payload->many);
    *payload = (struct payload){0};
}
