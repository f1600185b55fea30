#include "tests/unit/store_fixture.h"

#define KEY span_text("key")
#define PARTS(...) ((const uint32_t[]){__VA_ARGS__, 0})

static struct store_job *list_parts(struct bed *bed, uint64_t upload)
{
    Pb__StoreRequest *request = BED_REQUEST(bed, LIST_PARTS, KEY);
    request->list_parts->upload_id = bed_id(bed, upload);
    return bed_job(bed, request);
}

TEST(an_upload_becomes_an_object_of_its_listed_parts)
{
    struct bed *bed = bed_start(0);
    EXPECT(bed, bed_part(bed, KEY, 7, 1, 1, 10), NO_SUCH_UPLOAD);
    EXPECT(bed, bed_create_upload(bed, KEY, 7), OK);
    EXPECT(bed, bed_part(bed, span_text("other"), 7, 1, 1, 10), NO_SUCH_UPLOAD);
    struct store_job *replaced = bed_part(bed, KEY, 7, 1, 1, 10);
    EXPECT(bed, replaced, OK);
    EXPECT(bed, bed_part(bed, KEY, 7, 300, 2, 20), OK);
    EXPECT(bed, bed_part(bed, KEY, 7, 2, 3, 30), OK);
    EXPECT(bed, bed_put_head(bed, KEY, 2, 20), INVALID);
    EXPECT(bed, bed_complete(bed, KEY, 7, PARTS(1, 300)), PART_TOO_SMALL);
    EXPECT(bed, bed_part(bed, KEY, 7, 1, 4, 5 * MIB), OK);
    EXPECT(bed, replaced, OK);
    EXPECT(bed, bed_complete(bed, KEY, 7, PARTS(300, 1)), INVALID);
    EXPECT(bed, bed_complete(bed, KEY, 7, PARTS(1, 65536 + 300)), INVALID_PART);
    struct store_job *complete = bed_complete(bed, KEY, 7, PARTS(1, 300));
    request_of(complete)->complete_upload->parts[1]->etag = "wrong";
    EXPECT(bed, complete, INVALID_PART);

    struct store_job *list = list_parts(bed, 7);
    request_of(list)->list_parts->after_number = request_of(list)->list_parts->limit = 1;
    EXPECT(bed, list, OK);
    assert_true(list->reply.n_entries == 1 && list->reply.truncated);
    assert_true(list->reply.entries[0]->part_number == 2 && list->reply.entries[0]->size == 30);
    assert_true(span_equal(list->reply.upload->content_type, span_text("video/mp4")));

    complete = bed_complete(bed, KEY, 7, PARTS(1, 300));
    EXPECT(bed, complete, OK);
    EXPECT(bed, complete, OK);
    assert_int_equal(complete->reply.written->size, 5 * MIB + 20);
    EXPECT(bed, list, NO_SUCH_UPLOAD);
    bed_wait(bed, 2 * BED_DAY);
    Pb__Head *head;
    assert_int_equal(bed_get(bed, KEY, &head), PB__CODE__OK);
    assert_true(head->n_segments == 2 && head->segments[1]->part_number == 300);
    assert_true(span_equal(head->content_type, span_text("video/mp4")));
    assert_int_equal(bed_read_segment(bed, KEY, 4, 5 * MIB), PB__CODE__OK);
    assert_int_equal(bed_read_segment(bed, KEY, 2, 20), PB__CODE__OK);
    assert_int_equal(bed_read_segment(bed, KEY, 3, 30), PB__CODE__NO_SUCH_BLOCK);
    EXPECT(bed, bed_delete(bed, KEY), OK);
    bed_expect_no_leak(bed);
    bed_free(bed);
}

TEST(an_upload_ends_when_aborted_idle_or_without_its_bucket)
{
    struct bed *bed = bed_start(0);
    for (uint64_t upload = 1; upload <= 3; upload++) {
        EXPECT(bed, bed_create_upload(bed, KEY, upload), OK);
        EXPECT(bed, bed_part(bed, KEY, upload, 1, upload, 5000), OK);
    }
    Pb__StoreRequest *abort = BED_REQUEST(bed, ABORT_UPLOAD, KEY);
    abort->abort_upload->upload_id = bed_id(bed, 1);
    EXPECT_REQUEST(bed, abort, OK);
    EXPECT_REQUEST(bed, abort, OK);
    EXPECT(bed, list_parts(bed, 1), NO_SUCH_UPLOAD);

    bed_wait(bed, BED_DAY - 1);
    EXPECT(bed, bed_part(bed, KEY, 3, 2, 4, 0), OK);
    bed_wait(bed, 1);
    EXPECT(bed, list_parts(bed, 2), NO_SUCH_UPLOAD);
    EXPECT(bed, list_parts(bed, 3), OK);

    EXPECT_REQUEST(bed, BED_REQUEST(bed, DELETE_BUCKET, NO_BYTES), OK);
    EXPECT_REQUEST(bed, BED_REQUEST(bed, CREATE_BUCKET, NO_BYTES), OK);
    EXPECT(bed, list_parts(bed, 3), NO_SUCH_UPLOAD);
    EXPECT(bed, bed_create_upload(bed, KEY, 4), OK);
    bed_wait(bed, 0);
    struct store_job *list = bed_job(bed, BED_REQUEST(bed, LIST_UPLOADS, NO_BYTES));
    EXPECT(bed, list, OK);
    assert_int_equal(list->reply.n_entries, 1);
    bed_expect_no_leak(bed);
    bed_free(bed);
}

TEST(uploads_page_by_key_and_then_by_id)
{
    struct bed *bed = bed_start(0);
    static const char *const keys[] = {"b", "a", "a", "c/1", "a", "c/2", "d"};
    for (size_t i = 0; i < ARRAY_LEN(keys); i++)
        EXPECT(bed, bed_create_upload(bed, span_text(keys[i]), i), OK);
    struct store_job *job = bed_job(bed, BED_REQUEST(bed, LIST_UPLOADS, NO_BYTES));
    Pb__ListUploads *list = request_of(job)->list_uploads;
    list->range = bed_message(bed, &pb__list_objects__descriptor);
    list->range->delimiter = span_text("/");
    list->range->limit = 1;

    static const char *const expected[] = {"a", "a", "a", "b", "c/", "d"};
    for (size_t i = 0; i < ARRAY_LEN(expected); i++) {
        EXPECT(bed, job, OK);
        assert_int_equal(job->reply.n_entries, 1);
        assert_int_equal(job->reply.truncated, i + 1 < ARRAY_LEN(expected));
        const Pb__Entry *entry = job->reply.entries[0];
        assert_true(span_equal(entry->name, span_text(expected[i])));
        assert_true(i > 2 || span_compare(entry->upload_id, list->after_upload_id) > 0);
        list->range->start_after = entry->name;
        list->after_upload_id = entry->upload_id;
    }
    bed_free(bed);
}

TEST(the_largest_head_fits_a_message_beside_a_block)
{
    static uint8_t filler[16 * KIB];
    struct bed *bed = bed_start(0);
    struct store_job *put = bed_put_head(bed, KEY, 0, 0);
    Pb__Head *head = request_of(put)->put->head;
    head->content_type = span_of(filler, sizeof filler);
    head->n_segments = PARTS_MAX;
    head->segments = arena_alloc(&bed->arena, PARTS_MAX * sizeof *head->segments);
    for (uint32_t i = 0; i < PARTS_MAX; i++) {
        head->segments[i] = bed_message(bed, &pb__segment__descriptor);
        head->segments[i]->id = bed_id(bed, i);
        head->segments[i]->part_number = i + 1;
        head->segments[i]->part_digest = span_of(filler, 64);
    }
    EXPECT(bed, put, OK);
    assert_int_equal(bed_get(bed, KEY, &head), PB__CODE__OK);
    assert_int_equal(head->n_segments, PARTS_MAX);
    assert_in_range(pb__head__get_packed_size(head), PARTS_MAX * 80, MIB);
    EXPECT(bed, bed_delete(bed, KEY), OK);
    bed_expect_no_leak(bed);
    bed_free(bed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_upload_becomes_an_object_of_its_listed_parts),
        cmocka_unit_test(an_upload_ends_when_aborted_idle_or_without_its_bucket),
        cmocka_unit_test(uploads_page_by_key_and_then_by_id),
        cmocka_unit_test(the_largest_head_fits_a_message_beside_a_block),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
