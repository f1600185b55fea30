/* The framing of batches. The input is one message. It must decode alike however it is sliced, as
 * protobuf-c decodes it, and to items that survive our encoder. */
#include "common/rpc/wire.h"
#include "sacache/v1/read.pb-c.h"
#include "sacache/v1/storage.pb-c.h"
#include "tests/fuzz/fuzz.h"

struct item {
    ProtobufCMessage *message;
    struct span head, data;
};

struct batch {
    bool valid;
    size_t count;
    struct item *items;
};

static struct arena arena;

static struct span flatten(struct payload *payload)
{
    struct span bytes = span_of(arena_alloc(&arena, payload->size), payload->size);
    payload_copy_out(payload, bytes.data);
    payload_clear(payload);
    return bytes;
}

/* In one slice if `rng` is NULL. */
static struct batch decode(struct span bytes, const ProtobufCMessageDescriptor *type,
                           struct rng *rng)
{
    struct batch batch = {.items = arena_alloc(&arena, bytes.len / 2 * sizeof(struct item))};
    struct payload slices = {0};
    while (bytes.len > 0) {
        struct span piece = bytes;
        if (rng != NULL)
            piece = fuzz_piece(rng, &bytes);
        else
            bytes.len = 0;
        payload_add_owned(&slices, xmemdup(piece.data, piece.len), piece.len);
    }
    struct wire_decoder decoder;
    struct wire_item item;
    struct error error;
    enum wire_result result;
    wire_decoder_init(&decoder, payload_slice(&slices, 0), slices.count);
    while ((result = wire_decode(&decoder, type, &arena, &item, &error)) == WIRE_ITEM)
        batch.items[batch.count++] = (struct item){item.message, item.head, flatten(&item.data)};
    payload_clear(&slices);
    REQUIRE(batch.count <= WIRE_ITEMS_MAX);
    batch.valid = result == WIRE_END;
    if (!batch.valid)
        fuzz_check_error(&error);
    return batch;
}

/* Unknown fields are left out, since protobuf-c keeps even the padding of their numbers. */
static struct span known_fields(ProtobufCMessage *message)
{
    message->n_unknown_fields = 0;
    return arena_pack(&arena, message);
}

static void require_same(struct batch a, struct batch b)
{
    REQUIRE(a.valid == b.valid && a.count == b.count);
    for (size_t i = 0; i < a.count; i++) {
        REQUIRE(span_equal(known_fields(a.items[i].message), known_fields(b.items[i].message)));
        REQUIRE(span_equal(a.items[i].head, b.items[i].head));
        REQUIRE(span_equal(a.items[i].data, b.items[i].data));
    }
}

static struct span encode(struct batch batch)
{
    struct wire_encoder encoder;
    struct text all = {0};
    wire_encoder_init(&encoder, 200, 64);
    for (size_t i = 0; i < batch.count; i++) {
        struct payload data = payload_borrow(batch.items[i].data);
        wire_encode(&encoder, batch.items[i].message, batch.items[i].head, &data);
    }
    while (encoder.size > 0) {
        struct payload message = wire_encoder_take(&encoder);
        text_add(&all, flatten(&message));
    }
    wire_encoder_free(&encoder);
    struct span bytes = fuzz_exact(&arena, text_span(&all));
    text_free(&all);
    return bytes;
}

static void compare_with_protobuf(struct span input)
{
    Pb__ReadReplies *theirs = arena_unpack(&arena, &pb__read_replies__descriptor, input);
    struct batch ours = decode(input, &pb__read_reply__descriptor, NULL);
    /* Each side takes some malformed input that the other refuses. */
    if (theirs == NULL || !ours.valid)
        return;
    REQUIRE(ours.count == theirs->n_items);
    for (size_t i = 0; i < ours.count; i++) {
        Pb__ReadReply *reply = theirs->items[i];
        REQUIRE(span_equal(ours.items[i].data, reply->data));
        REQUIRE(reply->head != NULL || ours.items[i].head.len == 0);
        reply->head = NULL;
        reply->data = (struct span){0};
        REQUIRE(span_equal(known_fields(ours.items[i].message), known_fields(&reply->base)));
    }
}

void fuzz_one(struct span input)
{
    static const ProtobufCMessageDescriptor *const types[] = {
        &pb__read_request__descriptor, &pb__read_reply__descriptor, &pb__store_request__descriptor,
        &pb__store_reply__descriptor};
    struct rng rng = fuzz_rng(input);
    for (size_t i = 0; i < ARRAY_LEN(types); i++) {
        struct batch whole = decode(input, types[i], NULL);
        require_same(whole, decode(input, types[i], &rng));
        if (whole.valid)
            require_same(whole, decode(encode(whole), types[i], NULL));
    }
    compare_with_protobuf(input);
    arena_free(&arena);
}
