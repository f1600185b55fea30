#include "tests/unit/store_fixture.h"

#define KEY span_text("key")
#define OTHER span_text("other")

TEST(objects_of_every_awkward_size_come_back_after_reopening)
{
    static const uint64_t sizes[] = {0,    1,       2030, 4079,    4080,   4081,
                                     8160, MIB - 1, MIB,  MIB + 1, 3 * MIB};
    struct bed *bed = bed_start(0);
    uint64_t total = 0;
    for (size_t i = 0; i < ARRAY_LEN(sizes); total += sizes[i++])
        EXPECT(bed, bed_put(bed, bed_id(bed, i), i, sizes[i]), OK);
    bed_close(bed);
    bed_open(bed);
    assert_int_equal(store_usage(bed->store).objects, ARRAY_LEN(sizes));
    assert_int_equal(store_usage(bed->store).stored_bytes, total);
    for (size_t i = 0; i < ARRAY_LEN(sizes); i++) {
        bed_expect_object(bed, bed_id(bed, i), i, sizes[i]);
        EXPECT(bed, bed_delete(bed, bed_id(bed, i)), OK);
    }
    bed_expect_no_leak(bed);
    bed_free(bed);
}

TEST(a_read_can_take_only_the_head_or_confirm_a_version)
{
    struct bed *bed = bed_start(0);
    struct store_job *put = bed_put(bed, KEY, 1, 100);
    EXPECT(bed, put, OK);
    struct store_found found;
    struct error error;
    struct span bucket = span_text(BED_BUCKET);
    assert_true(store_read_object(bed->reader, bucket, KEY, false, put->reply.written->version,
                                  &found, &error));
    assert_true(found.unchanged && found.head.len == 0 && found.data.size == 0);
    assert_true(store_read_object(bed->reader, bucket, KEY, true, bed_id(bed, 9), &found, &error));
    assert_true(!found.unchanged && found.object_size == 100 && found.data.size == 0);
    free(found.head.data);
    assert_false(
        store_read_object(bed->reader, span_text("none"), KEY, true, NO_BYTES, &found, &error));
    assert_int_equal(error.code, PB__CODE__NO_SUCH_BUCKET);
    bed_free(bed);
}

TEST(blocks_come_in_any_order_and_never_change)
{
    struct bed *bed = bed_start(0);
    EXPECT(bed, bed_stage(bed, KEY, 1, 2, 10), OK);
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, MIB), OK);
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, MIB), OK);
    struct store_job *changed = bed_stage(bed, KEY, 2, 0, MIB);
    request_of(changed)->block->segment = bed_id(bed, 1);
    EXPECT(bed, changed, INVALID);
    EXPECT(bed, bed_stage(bed, KEY, 1, 1, 10), INVALID);
    EXPECT(bed, bed_stage(bed, KEY, 1, 3, MIB), INVALID);
    EXPECT(bed, bed_put_head(bed, KEY, 1, 2 * MIB + 10), NO_SUCH_BLOCK);
    EXPECT(bed, bed_put_head(bed, KEY, 1, MIB + 10), INVALID);
    EXPECT(bed, bed_stage(bed, KEY, 1, 1, MIB), OK);
    assert_int_equal(bed_read_segment(bed, KEY, 1, MIB), PB__CODE__NO_SUCH_BLOCK);
    EXPECT(bed, bed_put_head(bed, KEY, 1, 2 * MIB + 10), OK);
    bed_expect_object(bed, KEY, 1, 2 * MIB + 10);
    bed_free(bed);
}

TEST(a_segment_serves_one_object_once)
{
    struct bed *bed = bed_start(0);
    uint64_t neighbour = 0;
    while (slot_of(key_hash(span_text(BED_BUCKET), bed_id(bed, neighbour))) !=
           slot_of(key_hash(span_text(BED_BUCKET), KEY)))
        neighbour++;
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, MIB), OK);
    EXPECT(bed, bed_put_head(bed, bed_id(bed, neighbour), 1, MIB), INVALID);
    struct store_job *twice = bed_put_head(bed, KEY, 1, MIB);
    Pb__Head *head = request_of(twice)->put->head;
    head->segments[head->n_segments++] = head->segments[0];
    head->size *= 2;
    EXPECT(bed, twice, INVALID);

    EXPECT(bed, bed_put_head(bed, KEY, 1, MIB), OK);
    EXPECT(bed, twice, INVALID);
    EXPECT(bed, bed_stage(bed, KEY, 1, 1, 5), INVALID);
    EXPECT(bed, bed_put_head(bed, KEY, 1, MIB), OK); /* The object keeps its own segment. */
    bed_wait(bed, BED_DAY);
    bed_expect_object(bed, KEY, 1, MIB);
    EXPECT(bed, bed_put(bed, KEY, 2, 5), OK);
    EXPECT(bed, bed_put_head(bed, KEY, 1, MIB), INVALID);
    bed_free(bed);
}

TEST(a_job_that_fails_midway_leaves_nothing_and_spares_its_batch)
{
    struct bed *bed = bed_start(0);
    struct store_job *jobs[] = {bed_put(bed, KEY, 1, 5000), bed_put(bed, KEY, 2, 5000),
                                bed_put(bed, OTHER, 3, 5000), bed_put(bed, OTHER, 4, 5000)};
    Pb__Head *head = request_of(jobs[1])->put->head;
    head->size = head->segments[0]->size = 6000;
    request_of(jobs[3])->crc32 ^= 1;
    store_commit(bed->store, jobs, ARRAY_LEN(jobs), bed->now_ms);
    assert_int_equal(jobs[0]->reply.code, PB__CODE__OK);
    assert_int_equal(jobs[1]->reply.code, PB__CODE__NO_SUCH_BLOCK);
    assert_int_equal(jobs[2]->reply.code, PB__CODE__OK);
    assert_int_equal(jobs[3]->reply.code, PB__CODE__CORRUPT);
    assert_int_equal(bed_get(bed, KEY, &head), PB__CODE__OK);
    assert_true(span_equal(head->version, jobs[0]->reply.written->version));
    bed_expect_object(bed, OTHER, 3, 5000);
    EXPECT(bed, bed_delete(bed, KEY), OK);
    EXPECT(bed, bed_delete(bed, OTHER), OK);
    bed_expect_no_leak(bed);
    bed_free(bed);
}

static struct store_job *put_if(struct bed *bed, uint64_t seed, bool absent, char *match)
{
    struct store_job *job = bed_put(bed, KEY, seed, 10);
    request_of(job)->put->head->etag = "tag";
    request_of(job)->put->condition->if_absent = absent;
    request_of(job)->put->condition->if_match = match;
    return job;
}

TEST(conditions_see_earlier_jobs_of_their_batch)
{
    struct bed *bed = bed_start(0);
    struct store_job *jobs[] = {put_if(bed, 1, false, "*"), put_if(bed, 2, true, ""),
                                put_if(bed, 3, true, ""), put_if(bed, 4, false, "wrong"),
                                put_if(bed, 5, false, "tag")};
    const Pb__Code codes[] = {PB__CODE__NO_SUCH_KEY, PB__CODE__OK, PB__CODE__PRECONDITION_FAILED,
                              PB__CODE__PRECONDITION_FAILED, PB__CODE__OK};
    store_commit(bed->store, jobs, ARRAY_LEN(jobs), bed->now_ms);
    for (size_t i = 0; i < ARRAY_LEN(jobs); i++)
        assert_int_equal(jobs[i]->reply.code, codes[i]);
    struct store_job *delete = bed_delete(bed, KEY);
    request_of(delete)->delete_->condition = jobs[3]->request->put->condition;
    EXPECT(bed, delete, PRECONDITION_FAILED);
    bed_expect_object(bed, KEY, 5, 10);
    bed_free(bed);
}

TEST(a_write_sent_again_returns_its_first_result)
{
    struct bed *bed = bed_start(0);
    struct store_job *miss = bed_delete(bed, KEY), *put = put_if(bed, 1, true, "");
    struct store_job *delete = bed_delete(bed, KEY);
    EXPECT(bed, miss, NO_SUCH_KEY);
    EXPECT(bed, put, OK);
    struct span version = put->reply.written->version;
    EXPECT(bed, put, OK);
    assert_true(span_equal(put->reply.written->version, version));
    bed_wait(bed, 6 * BED_MINUTE);
    EXPECT(bed, delete, OK);
    EXPECT(bed, bed_put(bed, KEY, 2, 10), OK);

    bed_close(bed);
    bed_open(bed);
    bed_wait(bed, 8 * BED_MINUTE);
    EXPECT(bed, miss, NO_SUCH_KEY);
    EXPECT(bed, delete, OK);
    EXPECT(bed, put, OK);
    assert_true(span_equal(put->reply.written->version, version));
    bed_expect_object(bed, KEY, 2, 10);

    bed_wait(bed, 20 * BED_MINUTE);
    EXPECT(bed, put, PRECONDITION_FAILED);
    bed_free(bed);
}

TEST(a_seal_stops_writes_until_it_is_undone_or_runs_out)
{
    struct bed *bed = bed_start(0);
    Pb__StoreRequest *seal = BED_REQUEST(bed, SEAL_BUCKET, NO_BYTES);
    EXPECT_REQUEST(bed, BED_REQUEST(bed, CREATE_BUCKET, NO_BYTES), BUCKET_EXISTS);
    EXPECT_REQUEST(bed, seal, OK);
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, 10), UNAVAILABLE);
    EXPECT(bed, bed_put(bed, KEY, 1, 10), UNAVAILABLE);
    seal->seal_bucket->undo = true;
    EXPECT_REQUEST(bed, seal, OK);
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, 10), OK);
    seal->seal_bucket->undo = false;
    EXPECT_REQUEST(bed, seal, OK);
    bed_wait(bed, BED_MINUTE);
    EXPECT(bed, bed_put(bed, KEY, 1, 10), OK);
    EXPECT_REQUEST(bed, seal, BUCKET_NOT_EMPTY);
    EXPECT_REQUEST(bed, BED_REQUEST(bed, DELETE_BUCKET, NO_BYTES), BUCKET_NOT_EMPTY);
    EXPECT(bed, bed_delete(bed, KEY), OK);
    bed_expect_no_leak(bed);
    EXPECT(bed, bed_stage(bed, KEY, 2, 0, 10), NO_SUCH_BUCKET);
    bed_free(bed);
}

TEST(buckets_list_in_order)
{
    struct bed *bed = bed_start(0);
    struct store_job *create = bed_job(bed, BED_REQUEST(bed, CREATE_BUCKET, NO_BYTES));
    struct store_job *list = bed_job(bed, BED_REQUEST(bed, LIST_BUCKETS, NO_BYTES));
    request_of(create)->bucket = request_of(list)->bucket = span_text("abc");
    EXPECT(bed, list, NO_SUCH_BUCKET);
    EXPECT(bed, create, OK);
    EXPECT(bed, create, OK);
    EXPECT(bed, list, OK);
    assert_int_equal(list->reply.n_entries, 1);
    request_of(list)->bucket = NO_BYTES;
    EXPECT(bed, list, OK);
    assert_true(list->reply.n_entries == 2 && !list->reply.truncated);
    assert_true(span_equal(list->reply.entries[0]->name, span_text("abc")));
    assert_int_equal(list->reply.entries[1]->modified_ms, bed->now_ms);
    bed_free(bed);
}

#define EXPECT_REFUSED(bed, change, words)                \
    do {                                                  \
        struct store_job *job = bed_put(bed, KEY, 1, 10); \
        Pb__StoreRequest *request = request_of(job);      \
        change;                                           \
        EXPECT(bed, job, INVALID);                        \
        assert_contains(job->reply.message, words);       \
    } while (0)

TEST(malformed_requests_are_refused_with_the_cause)
{
    static uint8_t large[20000];
    struct bed *bed = bed_start(0);
    EXPECT_REFUSED(bed, request->op_case = PB__STORE_REQUEST__OP__NOT_SET, "no operation");
    EXPECT_REFUSED(bed, request->key = span_of(large, KEY_MAX + 1), "1024");
    EXPECT_REFUSED(bed, request->write_id.len = 3, "write id");
    EXPECT_REFUSED(bed, request->block = NULL, "name its block");
    EXPECT_REFUSED(bed, request->block->index = UINT32_MAX, "index");
    EXPECT_REFUSED(bed, request->block->segment = bed_id(bed, 2), "none of");
    EXPECT_REFUSED(bed, request->put->head = NULL, "needs a head");
    EXPECT_REFUSED(bed, request->put->head->size = 11, "segments have 10");
    EXPECT_REFUSED(bed, request->put->head->etag = "\xff", "UTF-8");
    EXPECT_REFUSED(bed, request->put->head->content_type = span_of(large, sizeof large), "16384");
    EXPECT_REFUSED(bed, request->put->head->segments[0]->id.len = 15, "16 bytes");
    EXPECT_REFUSED(bed, request->put->head->segments[0]->size = UINT64_MAX, "size of a segment");
    EXPECT(bed, bed_stage(bed, KEY, 1, 0, MIB + 1), INVALID);

    EXPECT_REQUEST(bed, BED_REQUEST(bed, STAGE, KEY), INVALID);
    for (int op = PB__STORE_REQUEST__OP_STAGE; op <= PB__STORE_REQUEST__OP_LIST_UPLOADS; op++) {
        Pb__StoreRequest *request = bed_request(bed, (Pb__StoreRequest__OpCase)op, KEY);
        if (op >= PB__STORE_REQUEST__OP_CREATE_UPLOAD && op <= PB__STORE_REQUEST__OP_LIST_PARTS)
            EXPECT_REQUEST(bed, request, INVALID);
        request->bucket = span_of(large, sizeof large);
        EXPECT_REQUEST(bed, request, INVALID);
    }
    bed_expect_no_leak(bed);
    bed_free(bed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(objects_of_every_awkward_size_come_back_after_reopening),
        cmocka_unit_test(a_read_can_take_only_the_head_or_confirm_a_version),
        cmocka_unit_test(blocks_come_in_any_order_and_never_change),
        cmocka_unit_test(a_segment_serves_one_object_once),
        cmocka_unit_test(a_job_that_fails_midway_leaves_nothing_and_spares_its_batch),
        cmocka_unit_test(conditions_see_earlier_jobs_of_their_batch),
        cmocka_unit_test(a_write_sent_again_returns_its_first_result),
        cmocka_unit_test(a_seal_stops_writes_until_it_is_undone_or_runs_out),
        cmocka_unit_test(buckets_list_in_order),
        cmocka_unit_test(malformed_requests_are_refused_with_the_cause),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
