/* Random puts, deletes and listings, checked against a sorted array. The keys crowd around the
 * lengths at which the store cuts them. */
#include "common/base/random.h"
#include "tests/unit/store_fixture.h"

#define KEYS 300
#define BATCH 12

struct model {
    struct rng rng;
    size_t count;
    struct object {
        uint8_t bytes[KEY_MAX];
        size_t length;
        uint64_t seed, size; /* The seed is 0 while the key is missing. */
    } objects[KEYS];
};

static struct span key_of(const struct object *object)
{
    return span_of(object->bytes, object->length);
}

static int compare_objects(const void *a, const void *b)
{
    return span_compare(key_of(a), key_of(b));
}

static void make_keys(struct model *model)
{
    static const size_t places[] = {0, 1, 2, 498, 499, 500, 501, 502, 900, 999, 1000, 1001, 1023};
    static const uint8_t letters[] = {0, '/', 'b', 0xff};
    struct rng *rng = &model->rng;
    for (size_t i = 0; i < KEYS; i++) {
        struct object *object = &model->objects[i];
        memset(object->bytes, rng_below(rng, 4) == 0 ? 0xff : 0, KEY_MAX);
        object->length = places[rng_below(rng, ARRAY_LEN(places))] + 1;
        for (uint64_t edits = rng_below(rng, 4); edits > 0; edits--)
            object->bytes[places[rng_below(rng, ARRAY_LEN(places))]] = letters[rng_below(rng, 4)];
    }
    qsort(model->objects, KEYS, sizeof(struct object), compare_objects);
    for (size_t i = 0; i < KEYS; i++) {
        if (i == 0 || compare_objects(&model->objects[model->count - 1], &model->objects[i]) != 0)
            model->objects[model->count++] = model->objects[i];
    }
}

static struct object *pick(struct model *model)
{
    return &model->objects[rng_below(&model->rng, model->count)];
}

static struct span pick_bound(struct model *model)
{
    struct span key = key_of(pick(model));
    const size_t lengths[] = {0, 0, 1, 500, 501, KEY_MAX};
    return take_bytes(&key, lengths[rng_below(&model->rng, ARRAY_LEN(lengths))]);
}

static void write_batch(struct bed *bed, struct model *model, unsigned delete_percent)
{
    struct store_job *jobs[BATCH];
    Pb__Code codes[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        struct object *object = pick(model);
        codes[i] = PB__CODE__OK;
        if (rng_below(&model->rng, 100) < delete_percent) {
            jobs[i] = bed_delete(bed, key_of(object));
            codes[i] = object->seed != 0 ? PB__CODE__OK : PB__CODE__NO_SUCH_KEY;
            object->seed = 0;
        } else {
            object->seed = rng_next(&model->rng) | 1;
            object->size = rng_below(&model->rng, 10000);
            jobs[i] = bed_put(bed, key_of(object), object->seed, object->size);
        }
    }
    store_commit(bed->store, jobs, BATCH, bed->now_ms);
    for (size_t i = 0; i < BATCH; i++)
        assert_int_equal(jobs[i]->reply.code, codes[i]);
}

static void check_listing(struct bed *bed, struct model *model)
{
    static const struct span delimiters[] = {
        {0, NULL}, {1, (uint8_t *)"/"}, {1, (uint8_t *)"\xff"}, {2, (uint8_t *)"\0b"}};
    struct store_job *job = bed_job(bed, BED_REQUEST(bed, LIST_OBJECTS, NO_BYTES));
    Pb__ListObjects *range = request_of(job)->list_objects;
    range->prefix = pick_bound(model);
    range->start_after = pick_bound(model);
    range->delimiter = delimiters[rng_below(&model->rng, ARRAY_LEN(delimiters))];
    range->limit = (uint32_t)rng_below(&model->rng, 30);
    EXPECT(bed, job, OK);

    size_t listed = 0, limit = range->limit != 0 ? range->limit : LIST_LIMIT;
    struct span last = range->start_after;
    for (const struct object *object = model->objects; object < model->objects + model->count;
         object++) {
        struct span name = key_of(object);
        if (object->seed == 0 || !span_starts_with(name, range->prefix))
            continue;
        bool is_prefix = false;
        for (size_t at = range->prefix.len; range->delimiter.len > 0 && at < name.len && !is_prefix;
             at++) {
            is_prefix = span_starts_with(span_of(name.data + at, name.len - at), range->delimiter);
            if (is_prefix)
                name.len = at + range->delimiter.len;
        }
        if (span_compare(name, last) <= 0)
            continue;
        last = name;
        if (listed++ >= limit)
            break;
        assert_true(listed <= job->reply.n_entries);
        const Pb__Entry *entry = job->reply.entries[listed - 1];
        assert_true(span_equal(entry->name, name));
        assert_int_equal(entry->is_prefix, is_prefix);
        assert_int_equal(entry->size, is_prefix ? 0 : object->size);
    }
    assert_int_equal(job->reply.n_entries, MIN(listed, limit));
    assert_int_equal(job->reply.truncated, listed > limit);
}

static void run_model(uint64_t seed)
{
    struct bed *bed = bed_start(0);
    struct model *model = xcalloc(1, sizeof *model);
    model->rng.state = seed;
    make_keys(model);
    for (int round = 0; round < 120; round++) {
        write_batch(bed, model, round / 30 % 2 == 0 ? 20 : 85);
        for (int i = 0; i < 10; i++) {
            const struct object *object = pick(model);
            if (object->seed != 0)
                bed_expect_object(bed, key_of(object), object->seed, object->size);
            else
                assert_int_equal(bed_get(bed, key_of(object), NULL), PB__CODE__NO_SUCH_KEY);
            check_listing(bed, model);
        }
        if (round % 10 == 0) {
            bed_wait(bed, 7 * BED_MINUTE);
            bed_close(bed);
            bed_open(bed);
        }
        bed_forget(bed);
    }
    for (size_t i = 0; i < model->count; i++) {
        if (model->objects[i].seed != 0)
            EXPECT(bed, bed_delete(bed, key_of(&model->objects[i])), OK);
    }
    bed_expect_no_leak(bed);
    free(model);
    bed_free(bed);
}

TEST(the_store_agrees_with_a_sorted_array)
{
    for (uint64_t seed = 1; seed <= 3; seed++)
        run_model(seed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_store_agrees_with_a_sorted_array),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
