#include "common/rpc/wire.h"

struct message {
    struct list link;
    struct payload bytes;
    size_t size, items;
};

void wire_encoder_init(struct wire_encoder *encoder, size_t target_size, size_t scratch_size)
{
    *encoder = (struct wire_encoder){
        .target_size = target_size, .scratch_size = scratch_size, .scratch = grpc_empty_slice()};
    list_init(&encoder->messages);
}

void wire_encoder_free(struct wire_encoder *encoder)
{
    while (encoder->size > 0) {
        struct payload bytes = wire_encoder_take(encoder);
        payload_clear(&bytes);
    }
    grpc_slice_unref(encoder->scratch);
}

static struct message *last_message(const struct wire_encoder *encoder)
{
    return CONTAINER_OF(encoder->messages.prev, struct message, link);
}

static void seal(struct wire_encoder *encoder)
{
    if (encoder->used > encoder->sealed)
        payload_add(&last_message(encoder)->bytes,
                    grpc_slice_sub(encoder->scratch, encoder->sealed, encoder->used));
    encoder->sealed = encoder->used;
}

/* Returns room for `size` contiguous bytes at the end of the last message. */
static uint8_t *reserve(struct wire_encoder *encoder, size_t size)
{
    if (size > GRPC_SLICE_LENGTH(encoder->scratch) - encoder->used) {
        seal(encoder);
        grpc_slice_unref(encoder->scratch);
        encoder->scratch = grpc_slice_malloc_large(MAX(size, encoder->scratch_size));
        encoder->sealed = encoder->used = 0;
    }
    uint8_t *room = GRPC_SLICE_START_PTR(encoder->scratch) + encoder->used;
    encoder->used += size;
    return room;
}

static struct message *message_for(struct wire_encoder *encoder, size_t item_size)
{
    if (!list_empty(&encoder->messages)) {
        struct message *last = last_message(encoder);
        if (last->items < WIRE_ITEMS_MAX && last->size + item_size <= encoder->target_size)
            return last;
        seal(encoder);
    }
    struct message *message = xcalloc(1, sizeof *message);
    list_append(&encoder->messages, &message->link);
    return message;
}

/* The size of a field of bytes, with its tag and length. */
static size_t field_size(size_t length)
{
    uint8_t varint[WIRE_VARINT_MAX];
    return 1 + (size_t)(wire_put_varint(varint, length) - varint) + length;
}

static uint8_t *put_field_start(uint8_t *out, uint8_t tag, size_t length)
{
    *out = tag;
    return wire_put_varint(out + 1, length);
}

void wire_encode(struct wire_encoder *encoder, const ProtobufCMessage *message, struct span head,
                 const struct payload *data)
{
    size_t data_size = data != NULL ? data->size : 0;
    size_t shared = data_size > WIRE_COPY_MAX ? data_size : 0;
    size_t length = protobuf_c_message_get_packed_size(message) +
                    (head.len > 0 ? field_size(head.len) : 0) +
                    (data_size > 0 ? field_size(data_size) : 0);
    size_t size = field_size(length);

    struct message *batch = message_for(encoder, size);
    batch->items++;
    batch->size += size;
    encoder->size += size;

    uint8_t *out = put_field_start(reserve(encoder, size - shared), WIRE_TAG_ITEM, length);
    out += protobuf_c_message_pack(message, out);
    if (head.len > 0)
        out = span_put(put_field_start(out, WIRE_TAG_HEAD, head.len), head);
    if (data_size == 0)
        return;
    out = put_field_start(out, WIRE_TAG_DATA, data_size);
    if (shared == 0) {
        payload_copy_out(data, out);
    } else {
        seal(encoder);
        payload_add_range(&batch->bytes, data, 0, data_size);
    }
}

struct payload wire_encoder_take(struct wire_encoder *encoder)
{
    if (encoder->messages.next == encoder->messages.prev)
        seal(encoder);
    struct message *message = CONTAINER_OF(list_shift(&encoder->messages), struct message, link);
    struct payload bytes = message->bytes;
    encoder->size -= message->size;
    free(message);
    return bytes;
}
