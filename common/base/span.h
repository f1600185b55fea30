/* Borrowed bytes. Keys may hold any byte, so they are never C strings. A span is protobuf-c's own
 * type for `bytes`, so it goes in and out of messages as it is. `data` may be NULL when empty. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define span ProtobufCBinaryData

static inline struct span span_of(const void *data, size_t len)
{
    return (struct span){.len = len, .data = (uint8_t *)data};
}

static inline struct span span_text(const char *text)
{
    return span_of(text, strlen(text));
}

/* Byte order, as memcmp. */
static inline int span_compare(struct span a, struct span b)
{
    size_t shared = a.len < b.len ? a.len : b.len;
    int order = shared > 0 ? memcmp(a.data, b.data, shared) : 0;
    return order != 0 ? order : (a.len > b.len) - (a.len < b.len);
}

static inline bool span_equal(struct span a, struct span b)
{
    return a.len == b.len && span_compare(a, b) == 0;
}

static inline bool span_starts_with(struct span bytes, struct span prefix)
{
    return bytes.len >= prefix.len && span_equal(span_of(bytes.data, prefix.len), prefix);
}

/* Cuts up to `size` bytes off the front. */
static inline struct span take_bytes(struct span *rest, size_t size)
{
    struct span taken = span_of(rest->data, size < rest->len ? size : rest->len);
    if (taken.len > 0)
        *rest = span_of(rest->data + taken.len, rest->len - taken.len);
    return taken;
}

/* Copies the bytes to `out`, and returns the position after them. */
static inline uint8_t *span_put(void *out, struct span bytes)
{
    if (bytes.len > 0)
        memcpy(out, bytes.data, bytes.len);
    return (uint8_t *)out + bytes.len;
}
