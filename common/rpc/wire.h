/* The framing of batched streams, which is plain protobuf:
 *
 *     message Batch { repeated Item items = 1; }
 *     message Item { ...; Head head = 14; bytes data = 15; }
 *
 * protobuf-c copies every field, so the tags of these three are written and read here. `data` then
 * travels as references, `head` passes through a cache node unparsed, and protobuf-c sees the rest
 * of each item. No I/O. */
#pragma once

#include "common/base/arena.h"
#include "common/base/error.h"
#include "common/base/list.h"
#include "common/rpc/payload.h"

#define WIRE_MESSAGE_MAX (4U << 20)
#define WIRE_ITEMS_MAX 1024

/* Data up to this size is cheaper to copy than to share, so it may come from payload_borrow(). */
#define WIRE_COPY_MAX 8192

struct wire_item {
    ProtobufCMessage *message; /* Without head and data. */
    struct span encoded;       /* What `message` was unpacked from. */
    struct span head;
    struct payload data;
};

/* Splits one message into items. */
struct wire_decoder {
    const grpc_slice *slice; /* The one being read. */
    const uint8_t *at, *end; /* Within it. */
    size_t left;             /* In the message, or in the item while one is being read. */
    size_t items;
};

void wire_decoder_init(struct wire_decoder *decoder, const grpc_slice *slices, size_t count);

enum wire_result {
    WIRE_ITEM,
    WIRE_END,
    WIRE_MALFORMED,
};

/* The item lives in the arena, but for item->data, which the caller clears. */
enum wire_result wire_decode(struct wire_decoder *decoder, const ProtobufCMessageDescriptor *type,
                             struct arena *arena, struct wire_item *item, struct error *error);

/* A queue of items, cut into messages. */
struct wire_encoder {
    struct list messages;
    size_t size;        /* Of all of them. */
    size_t target_size; /* A message takes no further item past this. */
    grpc_slice scratch; /* Copied bytes go here, and messages take parts of it. */
    size_t scratch_size;
    size_t sealed, used; /* Between these, the last message's bytes that it has yet to take. */
};

void wire_encoder_init(struct wire_encoder *encoder, size_t target_size, size_t scratch_size);
void wire_encoder_free(struct wire_encoder *encoder);

/* `head` may be empty, and `data` may be NULL. */
void wire_encode(struct wire_encoder *encoder, const ProtobufCMessage *message, struct span head,
                 const struct payload *data);

/* Takes the oldest message. The encoder's size must not be 0. */
struct payload wire_encoder_take(struct wire_encoder *encoder);

/* Protobuf's wire types, and our three tags. */
enum wire_type {
    WIRE_VARINT = 0,
    WIRE_FIXED64 = 1,
    WIRE_BYTES = 2,
    WIRE_FIXED32 = 5,
};

#define WIRE_TAG_ITEM (1 << 3 | WIRE_BYTES)
#define WIRE_TAG_HEAD (14 << 3 | WIRE_BYTES)
#define WIRE_TAG_DATA (15 << 3 | WIRE_BYTES)
#define WIRE_VARINT_MAX 10

static inline uint8_t *wire_put_varint(uint8_t *out, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        *out++ = (uint8_t)(value | 0x80);
    *out++ = (uint8_t)value;
    return out;
}
