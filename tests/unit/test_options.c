#include "tests/unit/unit.h"

#include "common/base/alloc.h"
#include "common/base/clock.h"
#include "common/options/setting.h"

TEST(sizes_are_read_as_people_write_them)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {
        {"0", 0}, {"4096", 4096}, {"64KiB", 65536}, {"1GB", 1000000000}, {"1.5 mib", 1572864},
        {"7B", 7}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        uint64_t bytes;
        struct error error;
        assert_true(parse_size(cases[i].text, &bytes, &error));
        assert_int_equal(bytes, cases[i].bytes);
    }
}

TEST(ambiguous_or_huge_sizes_are_refused)
{
    static const char *const cases[] = {"",    "-1",   "64K",         "1.000", "1,5GB",
                                        "1e3", "0x10", "99999999TiB", "MiB",   "1.2.3MB"};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        uint64_t bytes;
        struct error error;
        assert_false(parse_size(cases[i], &bytes, &error));
        assert_contains(error.message, "is not a size");
    }
}

TEST(a_medium_has_a_latency_and_a_bandwidth)
{
    struct medium medium;
    struct error error;
    assert_true(parse_medium("10ms, 200MB/s", &medium, &error));
    assert_int_equal(medium.latency, 10 * MILLISECOND);
    assert_int_equal(medium.bytes_per_second, 200000000);
    assert_false(parse_medium("10ms", &medium, &error));
    assert_false(parse_medium("10ms,0MB/s", &medium, &error));
}

TEST(a_setting_has_a_default_and_bounds)
{
    static const struct setting table[] = {
        {"cache-size", SETTING_SIZE, 0, "SIZE", "1MiB", "", "1KiB", "1GiB"}, {0}};
    uint64_t size;
    struct error error;
    setting_defaults(table, &size);
    assert_int_equal(size, MIB);
    assert_ptr_equal(setting_find(table, span_text("Cache_Size")), table);
    assert_false(setting_parse(table, "2GiB", &size, &error));
    assert_string_equal(error.message, "2GiB is over the maximum of 1GiB");
    assert_int_equal(size, MIB);
}

TEST(users_bytes_stay_text_in_messages)
{
    assert_string_equal(PRINTABLE(span_text("a\nb\x1b\xff\xc3\xa9")), "a\\x0ab\\x1b\\xff\xc3\xa9");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_write_them),
        cmocka_unit_test(ambiguous_or_huge_sizes_are_refused),
        cmocka_unit_test(a_medium_has_a_latency_and_a_bandwidth),
        cmocka_unit_test(a_setting_has_a_default_and_bounds),
        cmocka_unit_test(users_bytes_stay_text_in_messages),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
