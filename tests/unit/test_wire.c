#include "tests/unit/unit.h"

#include "common/base/random.h"
#include "common/rpc/wire.h"
#include "sacache/v1/read.pb-c.h"

#define ITEMS 40

static const ProtobufCMessageDescriptor *const reply_type = &pb__read_reply__descriptor;

static struct span random_span(struct rng *rng, struct arena *arena, size_t size)
{
    uint8_t *bytes = arena_alloc(arena, size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)rng_next(rng);
    return span_of(bytes, size);
}

static struct span flatten(struct arena *arena, const struct payload *payload)
{
    uint8_t *bytes = arena_alloc(arena, payload->size);
    payload_copy_out(payload, bytes);
    return span_of(bytes, payload->size);
}

/* Cuts bytes into slices of random sizes, empty ones included, as a network might. */
static struct payload shred(struct rng *rng, struct span bytes)
{
    struct payload slices = {0};
    for (size_t at = 0; at < bytes.len;) {
        size_t wanted = rng_below(rng, rng_below(rng, 2) ? 4 : 5000);
        size_t size = MIN(wanted, bytes.len - at);
        payload_add(&slices, grpc_slice_from_copied_buffer((char *)bytes.data + at, size));
        at += size;
    }
    return slices;
}

static Pb__ReadReplies *random_replies(struct rng *rng, struct arena *arena)
{
    static const size_t sizes[] = {0, 1, 127, 128, WIRE_COPY_MAX, WIRE_COPY_MAX + 1, 70000};
    Pb__ReadReplies *batch = arena_alloc(arena, sizeof *batch);
    pb__read_replies__init(batch);
    batch->n_items = ITEMS;
    batch->items = arena_alloc(arena, ITEMS * sizeof *batch->items);
    for (size_t i = 0; i < ITEMS; i++) {
        Pb__ReadReply *reply = batch->items[i] = arena_alloc(arena, sizeof *reply);
        pb__read_reply__init(reply);
        reply->id = rng_next(rng) >> rng_below(rng, 64);
        reply->crc32 = (uint32_t)rng_next(rng);
        reply->data = random_span(rng, arena, sizes[rng_below(rng, ARRAY_LEN(sizes))]);
        if (rng_below(rng, 2)) {
            reply->head = arena_alloc(arena, sizeof *reply->head);
            pb__head__init(reply->head);
            reply->head->version = random_span(rng, arena, 16);
        }
    }
    return batch;
}

static struct span packed_head(struct arena *arena, const Pb__ReadReply *reply)
{
    return reply->head != NULL ? arena_pack(arena, &reply->head->base) : (struct span){0};
}

TEST(the_encoder_writes_what_protobuf_would)
{
    for (uint64_t seed = 0; seed < 10; seed++) {
        struct rng rng = {seed};
        struct arena arena = {0};
        Pb__ReadReplies *batch = random_replies(&rng, &arena);
        struct wire_encoder encoder;
        wire_encoder_init(&encoder, 100000, 1000);
        for (size_t i = 0; i < ITEMS; i++) {
            Pb__ReadReply bare = *batch->items[i];
            struct payload data = shred(&rng, bare.data);
            bare.head = NULL;
            bare.data = (struct span){0};
            wire_encode(&encoder, &bare.base, packed_head(&arena, batch->items[i]), &data);
            payload_clear(&data);
        }

        /* Batches that are laid end to end are one batch. */
        struct payload all = {0};
        while (encoder.size > 0) {
            struct payload message = wire_encoder_take(&encoder);
            assert_in_range(message.size, 1, 100000);
            assert_non_null(
                arena_unpack(&arena, &pb__read_replies__descriptor, flatten(&arena, &message)));
            payload_add_range(&all, &message, 0, message.size);
            payload_clear(&message);
        }
        assert_true(span_equal(flatten(&arena, &all), arena_pack(&arena, &batch->base)));
        payload_clear(&all);
        wire_encoder_free(&encoder);
        arena_free(&arena);
    }
}

TEST(the_decoder_reads_what_protobuf_wrote_however_it_is_cut)
{
    for (uint64_t seed = 0; seed < 10; seed++) {
        struct rng rng = {seed};
        struct arena arena = {0};
        Pb__ReadReplies *batch = random_replies(&rng, &arena);
        struct payload slices = shred(&rng, arena_pack(&arena, &batch->base));
        struct wire_decoder decoder;
        struct wire_item item;
        struct error error;
        wire_decoder_init(&decoder, payload_slice(&slices, 0), slices.count);
        for (size_t i = 0; i < ITEMS; i++) {
            assert_int_equal(wire_decode(&decoder, reply_type, &arena, &item, &error), WIRE_ITEM);
            const Pb__ReadReply *got = (Pb__ReadReply *)item.message, *sent = batch->items[i];
            assert_int_equal(got->id, sent->id);
            assert_int_equal(got->crc32, sent->crc32);
            assert_true(span_equal(item.head, packed_head(&arena, sent)));
            assert_true(span_equal(flatten(&arena, &item.data), sent->data));
            payload_clear(&item.data);
        }
        assert_int_equal(wire_decode(&decoder, reply_type, &arena, &item, &error), WIRE_END);
        payload_clear(&slices);
        arena_free(&arena);
    }
}

/* Returns how many items there are, or -1 with the error set. */
static int count_items(struct span bytes, struct error *error)
{
    struct arena arena = {0};
    struct payload slices = shred(&(struct rng){1}, bytes);
    struct wire_decoder decoder;
    struct wire_item item;
    enum wire_result result;
    int count = 0;
    wire_decoder_init(&decoder, payload_slice(&slices, 0), slices.count);
    while ((result = wire_decode(&decoder, reply_type, &arena, &item, error)) == WIRE_ITEM) {
        payload_clear(&item.data);
        count++;
    }
    payload_clear(&slices);
    arena_free(&arena);
    return result == WIRE_END ? count : -1;
}

#define BYTES(literal) span_of(literal, sizeof(literal) - 1)

TEST(unknown_fields_are_skipped)
{
    struct error error;
    assert_int_equal(count_items(BYTES("\x10\x05\x1a\x02hi\x0a\x03\xf8\x07\x01\x0a\x00"), &error),
                     2);
}

TEST(malformed_messages_are_refused)
{
    const struct span cases[] = {
        BYTES("\x0a"),                  /* No length. */
        BYTES("\x0a\x05\x08\x01"),      /* An item longer than its message. */
        BYTES("\x0a\x02\x7a\x05zzzzz"), /* Data longer than its item. */
        BYTES("\x0b"),                  /* A group. */
        BYTES("\x00\x00"),              /* Field 0. */
        BYTES("\x0a\x02\x0a\x00"),      /* Bytes where the id belongs. */
        BYTES("\x0a\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"),
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct error error;
        assert_int_equal(count_items(cases[i], &error), -1);
        assert_contains(error.message, "malformed message");
    }
}

TEST(a_message_has_a_limit_on_items)
{
    uint8_t bytes[2 * (WIRE_ITEMS_MAX + 1)] = {0};
    for (size_t i = 0; i < sizeof bytes; i += 2)
        bytes[i] = WIRE_TAG_ITEM;
    struct error error;
    assert_int_equal(count_items(span_of(bytes, sizeof bytes - 2), &error), WIRE_ITEMS_MAX);
    assert_int_equal(count_items(span_of(bytes, sizeof bytes), &error), -1);
    assert_contains(error.message, "at most 1024 items");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_encoder_writes_what_protobuf_would),
        cmocka_unit_test(the_decoder_reads_what_protobuf_wrote_however_it_is_cut),
        cmocka_unit_test(unknown_fields_are_skipped),
        cmocka_unit_test(malformed_messages_are_refused),
        cmocka_unit_test(a_message_has_a_limit_on_items),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
