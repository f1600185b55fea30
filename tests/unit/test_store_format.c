/* Every release must open the stores of every earlier one. store-format-1.mdb.gz was written by
 * `test_store_format --generate FILE` when format 1 was current. Never write it again: a new format
 * gets a new file. */
#include <libgen.h>
#include <zlib.h>

#include "tests/unit/store_fixture.h"

#define SMALL span_text("small")
#define LARGE span_text("large")
#define GONE span_text("gone")
#define OPEN span_text("open")

static struct span long_key(void)
{
    static uint8_t bytes[KEY_MAX];
    bed_block_bytes(99, 0, bytes, sizeof bytes);
    return span_of(bytes, sizeof bytes);
}

static struct store_job *with_id(struct bed *bed, struct store_job *job, uint64_t id)
{
    request_of(job)->write_id = bed_id(bed, id);
    return job;
}

static void generate(const char *path)
{
    struct bed *bed = bed_start(0);
    struct slot_set slots = {0};
    struct error error;
    slot_set_add(&slots, 9);
    assert_true(store_set_slots(bed->store, &slots, &error));
    EXPECT(bed, with_id(bed, bed_put(bed, SMALL, 1, 100), 101), OK);
    EXPECT(bed, bed_put(bed, LARGE, 2, MIB + 5000), OK);
    struct store_job *long_head = bed_put(bed, long_key(), 3, 4096);
    request_of(long_head)->put->head->content_type = long_key();
    EXPECT(bed, long_head, OK);
    EXPECT(bed, bed_put(bed, GONE, 4, 100), OK);
    EXPECT(bed, with_id(bed, bed_delete(bed, GONE), 104), OK);
    EXPECT(bed, bed_stage(bed, GONE, 5, 0, 200), OK);
    EXPECT(bed, bed_stage(bed, GONE, 6, 0, 200), OK);
    EXPECT(bed, bed_create_upload(bed, OPEN, 7), OK);
    EXPECT(bed, bed_part(bed, OPEN, 7, 1, 8, 300), OK);
    bed_close(bed);

    struct span bytes = bed_file_bytes(bed);
    gzFile file = gzopen(path, "wb9");
    assert_int_equal(gzwrite(file, bytes.data, (unsigned)bytes.len), bytes.len);
    assert_int_equal(gzclose(file), Z_OK);
    bed_free(bed);
}

static struct bed *open_saved(const char *name)
{
    static uint8_t bytes[2 * MIB];
    char source[] = __FILE__;
    char *path = xasprintf("%s/%s", dirname(source), name);
    gzFile file = gzopen(path, "rb");
    int size = gzread(file, bytes, sizeof bytes);
    gzclose(file);
    free(path);
    assert_in_range(size, 1, sizeof bytes - 1);
    struct bed *bed = bed_new();
    bed_write_file(bed, span_of(bytes, (size_t)size));
    bed_open(bed);
    return bed;
}

TEST(a_store_of_format_1_opens_with_all_that_it_held)
{
    struct bed *bed = open_saved("store-format-1.mdb.gz");
    struct slot_set slots;
    assert_true(store_slots(bed->store, &slots) && slot_set_has(&slots, 9));
    assert_int_equal(store_earlier_lease(bed->store), 2 * SECOND);
    assert_int_equal(store_usage(bed->store).objects, 3);
    bed_expect_object(bed, LARGE, 2, MIB + 5000);
    bed_expect_object(bed, long_key(), 3, 4096);
    Pb__Head *head;
    assert_int_equal(bed_get(bed, long_key(), &head), PB__CODE__OK);
    assert_true(span_equal(head->content_type, long_key()));
    struct store_job *list = bed_job(bed, BED_REQUEST(bed, LIST_OBJECTS, NO_BYTES));
    EXPECT(bed, list, OK);
    assert_int_equal(list->reply.n_entries, 3);
    list = bed_job(bed, BED_REQUEST(bed, LIST_UPLOADS, NO_BYTES));
    EXPECT(bed, list, OK);
    assert_int_equal(list->reply.n_entries, 1);

    EXPECT(bed, with_id(bed, bed_put(bed, SMALL, 9, 1), 101), OK);
    bed_expect_object(bed, SMALL, 1, 100);
    EXPECT(bed, with_id(bed, bed_delete(bed, GONE), 104), OK);
    assert_int_equal(bed_read_segment(bed, GONE, 4, 100), PB__CODE__OK);
    EXPECT(bed, bed_put_head(bed, GONE, 5, 200), OK);
    EXPECT(bed, bed_complete(bed, OPEN, 7, (const uint32_t[]){1, 0}), OK);
    bed_expect_object(bed, OPEN, 8, 300);

    const struct span keys[] = {SMALL, LARGE, GONE, OPEN, long_key()};
    for (size_t i = 0; i < ARRAY_LEN(keys); i++)
        EXPECT(bed, bed_delete(bed, keys[i]), OK);
    bed_expect_no_leak(bed);
    bed_free(bed);
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "--generate") == 0) {
        generate(argv[2]);
        return 0;
    }
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_store_of_format_1_opens_with_all_that_it_held),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
