#include "common/rpc/wire.h"

/* The fields that protobuf-c is to unpack, gathered in an arena. */
struct gathered {
    struct arena *arena;
    uint8_t *bytes;
    size_t size, capacity;
};

static void enter(struct wire_decoder *decoder, const grpc_slice *slice)
{
    decoder->slice = slice;
    decoder->at = GRPC_SLICE_START_PTR(*slice);
    decoder->end = GRPC_SLICE_END_PTR(*slice);
}

void wire_decoder_init(struct wire_decoder *decoder, const grpc_slice *slices, size_t count)
{
    *decoder = (struct wire_decoder){0};
    for (size_t i = 0; i < count; i++)
        decoder->left += GRPC_SLICE_LENGTH(slices[i]);
    if (count > 0)
        enter(decoder, slices);
}

/* Consumes up to `size` bytes, which is not 0 nor more than are left, from one slice. */
static struct span take(struct wire_decoder *decoder, size_t size)
{
    while (decoder->at == decoder->end)
        enter(decoder, decoder->slice + 1);
    struct span bytes = span_of(decoder->at, MIN(size, (size_t)(decoder->end - decoder->at)));
    decoder->at += bytes.len;
    decoder->left -= bytes.len;
    return bytes;
}

/* Consumes bytes, and copies them unless `out` is NULL. */
static void take_copy(struct wire_decoder *decoder, size_t size, uint8_t *out)
{
    while (size > 0) {
        struct span bytes = take(decoder, size);
        if (out != NULL)
            out = span_put(out, bytes);
        size -= bytes.len;
    }
}

static void take_shared(struct wire_decoder *decoder, size_t size, struct payload *out)
{
    while (size > 0) {
        struct span bytes = take(decoder, size);
        size_t start = (size_t)(bytes.data - GRPC_SLICE_START_PTR(*decoder->slice));
        payload_add(out, grpc_slice_sub(*decoder->slice, start, start + bytes.len));
        size -= bytes.len;
    }
}

static bool take_varint(struct wire_decoder *decoder, uint64_t *value)
{
    *value = 0;
    for (unsigned shift = 0; shift < 64 && decoder->left > 0; shift += 7) {
        uint8_t byte = take(decoder, 1).data[0];
        *value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

struct field {
    uint64_t tag;
    uint64_t varint; /* Its value or its length, if it has one. */
    size_t size;     /* Of what follows. */
};

static bool take_field_start(struct wire_decoder *decoder, struct field *field)
{
    *field = (struct field){0};
    if (!take_varint(decoder, &field->tag) || field->tag >> 3 == 0 || field->tag > UINT32_MAX)
        return false;
    switch (field->tag & 7) {
    case WIRE_VARINT:
        return take_varint(decoder, &field->varint);
    case WIRE_BYTES:
        if (!take_varint(decoder, &field->varint))
            return false;
        field->size = field->varint;
        break;
    case WIRE_FIXED64:
        field->size = 8;
        break;
    case WIRE_FIXED32:
        field->size = 4;
        break;
    default:
        return false;
    }
    return field->size <= decoder->left;
}

static void gather(struct wire_decoder *decoder, const struct field *field, struct gathered *into)
{
    size_t needed = into->size + 2 * WIRE_VARINT_MAX + field->size;
    if (into->bytes == NULL || needed > into->capacity) {
        into->capacity = MAX(needed, MAX(2 * into->capacity, 128));
        uint8_t *grown = arena_alloc(into->arena, into->capacity);
        span_put(grown, span_of(into->bytes, into->size));
        into->bytes = grown;
    }
    uint8_t *out = wire_put_varint(into->bytes + into->size, field->tag);
    if ((field->tag & 7) == WIRE_VARINT || (field->tag & 7) == WIRE_BYTES)
        out = wire_put_varint(out, field->varint);
    take_copy(decoder, field->size, out);
    into->size = (size_t)(out - into->bytes) + field->size;
}

static bool take_item(struct wire_decoder *decoder, const ProtobufCMessageDescriptor *type,
                      struct arena *arena, struct wire_item *item)
{
    struct gathered rest = {.arena = arena};
    while (decoder->left > 0) {
        struct field field;
        if (!take_field_start(decoder, &field))
            return false;
        if (field.tag == WIRE_TAG_DATA) {
            payload_clear(&item->data);
            take_shared(decoder, field.size, &item->data);
        } else if (field.tag == WIRE_TAG_HEAD) {
            item->head = span_of(arena_alloc(arena, field.size), field.size);
            take_copy(decoder, field.size, item->head.data);
        } else {
            gather(decoder, &field, &rest);
        }
    }
    item->encoded = span_of(rest.bytes, rest.size);
    item->message = arena_unpack(arena, type, item->encoded);
    return item->message != NULL;
}

enum wire_result wire_decode(struct wire_decoder *decoder, const ProtobufCMessageDescriptor *type,
                             struct arena *arena, struct wire_item *item, struct error *error)
{
    *item = (struct wire_item){0};
    struct field field = {0};
    while (field.tag != WIRE_TAG_ITEM) {
        take_copy(decoder, field.size, NULL);
        if (decoder->left == 0)
            return WIRE_END;
        if (!take_field_start(decoder, &field)) {
            error_set(error, PB__CODE__INVALID, "malformed message: it is not a batch of %s items",
                      type->short_name);
            return WIRE_MALFORMED;
        }
    }
    if (++decoder->items > WIRE_ITEMS_MAX) {
        error_set(error, PB__CODE__INVALID, "a message may have at most %d items", WIRE_ITEMS_MAX);
        return WIRE_MALFORMED;
    }
    size_t after = decoder->left - field.size;
    decoder->left = field.size;
    if (!take_item(decoder, type, arena, item)) {
        payload_clear(&item->data);
        error_set(error, PB__CODE__INVALID, "malformed message: item %zu is not a %s",
                  decoder->items, type->short_name);
        return WIRE_MALFORMED;
    }
    decoder->left = after;
    return WIRE_ITEM;
}
