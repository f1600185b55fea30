/* The benchmark's check of contents, and its percentiles. */
#include "agent/bench/pattern.h"
#include "agent/bench/tally.h"
#include "common/object/object.h"
#include "tests/unit/unit.h"

TEST(a_wrong_object_version_offset_or_bit_shows)
{
    pattern_init();
    uint8_t bytes[64] = {0};
    uint64_t offset = BLOCK_SIZE - 10;
    uint8_t *rest = span_put(bytes, pattern_at(5, 1, offset, sizeof bytes));
    span_put(rest, pattern_at(5, 1, BLOCK_SIZE, sizeof bytes - 10));
    struct payload data = payload_borrow(span_of(bytes, sizeof bytes));
    assert_true(pattern_matches(5, 1, offset, &data));
    assert_false(pattern_matches(6, 1, offset, &data));
    assert_false(pattern_matches(5, 2, offset, &data));
    assert_false(pattern_matches(5, 1, offset + 1, &data));
    assert_false(pattern_matches(5, 1, offset + BLOCK_SIZE, &data));
    bytes[sizeof bytes - 1] ^= 1;
    assert_false(pattern_matches(5, 1, offset, &data));
}

TEST(percentiles_are_within_two_percent)
{
    static struct tally halves[2], total;
    for (uint64_t microseconds = 1; microseconds <= 10000; microseconds++)
        tally_latency(&halves[microseconds > 5000], microseconds * 1000);
    tally_add(&total, &halves[0]);
    tally_add(&total, &halves[1]);
    assert_float_equal(tally_percentile(&total, 0.5), 5000, 100);
    assert_float_equal(tally_percentile(&total, 0.99), 9900, 198);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_wrong_object_version_offset_or_bit_shows),
        cmocka_unit_test(percentiles_are_within_two_percent),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
