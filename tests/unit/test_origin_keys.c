#include "tests/unit/unit.h"

#include "common/origin/command.h"
#include "common/origin/keys.h"

#define KEYS "\"AccessKeyId\": \"a\", \"SecretAccessKey\": \"hunter2\""

TEST(an_expiry_is_read_in_any_zone)
{
    const char *const same[] = {"2026-01-31T12:00:00Z", "2026-01-31T12:00:00.123456+00:00",
                                "2026-01-31T05:00:00-07:00", "2026-01-31T17:30:00+0530"};
    for (size_t i = 0; i < ARRAY_LEN(same); i++) {
        struct arena arena = {0};
        struct keys keys;
        struct error error;
        char *json = xasprintf("\xef\xbb\xbf{" KEYS ", \"Expiration\": \"%s\"}\r\n", same[i]);
        assert_true(keys_from_json(span_text(json), &keys, &arena, &error));
        assert_int_equal(keys.expires_ms, 1769860800000);
        free(json);
        arena_free(&arena);
    }
}

TEST(bad_keys_are_named_and_not_quoted)
{
    const char *const cases[][2] = {{"", "not a JSON object"},
                                    {"hunter2", "not a JSON object"},
                                    {"{\"Version\": 2, " KEYS "}", "Version"},
                                    {"{\"SecretAccessKey\": \"hunter2\"}", "lacks AccessKeyId"},
                                    {"{" KEYS ", \"Token\": \"a\\r\\nb\"}", "not printable"},
                                    {"{" KEYS ", \"Expiration\": \"soon\"}", "is not a time"}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct arena arena = {0};
        struct keys keys;
        struct error error;
        assert_false(keys_from_json(span_text(cases[i][0]), &keys, &arena, &error));
        assert_contains(error.message, cases[i][1]);
        assert_null(strstr(error.message, "hunter2"));
        arena_free(&arena);
    }
}

TEST(a_comment_after_a_key_is_dropped_unless_it_may_belong_to_the_secret)
{
    /* As written, as an access key or token, and as a secret. */
    const char *const cases[][3] = {{"a#b;c", "a#b;c", "a#b;c"},
                                    {"a # new", "a", "a # new"},
                                    {"a\t; new", "a", "a\t; new"},
                                    {"\"a\"  # the \"new\"", "a", "a"},
                                    {"'a # b'", "a # b", "a # b"},
                                    {"'a # b' # new", "a # b", "a # b"},
                                    {"# none", "", "# none"},
                                    {";", "", ";"},
                                    {"#a", "#a", "#a"},
                                    {"", "", ""}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char *file = xasprintf("[default] # ours\naws_access_key_id = %s\naws_session_token=%s\n"
                               "aws_secret_access_key = %s\r\n",
                               cases[i][0], cases[i][0], cases[i][0]);
        struct profile profile = profile_find(span_text(file), "default");
        struct keys keys = profile.keys;
        assert_int_equal(profile.secret_may_have_comment, strcmp(cases[i][1], cases[i][2]) != 0);
        assert_true(span_is(keys.access, cases[i][1]));
        assert_true(span_is(keys.token, cases[i][1]));
        assert_true(span_is(keys.secret, cases[i][2]));
        free(file);
    }
}

TEST(a_command_that_prints_for_ever_or_is_not_wanted_is_ended)
{
    struct text output = {0};
    struct error error;
    atomic_bool stop = false;
    assert_false(command_run("yes", &stop, 10 * KIB, &output, &error));
    assert_contains(error.message, "printed over");
    output.len = 0;
    assert_true(command_run("cat; echo done", &stop, KIB, &output, &error));
    assert_true(span_is(text_span(&output), "done\n"));
    stop = true;
    assert_false(command_run("sleep 600", &stop, KIB, &output, &error));
    text_free(&output);
}

TEST(an_errors_detail_survives_a_copy_and_not_a_new_message)
{
    uint8_t bytes[ERROR_DETAIL_MAX + 1] = {1, 0, 2};
    struct error error;
    error_set(&error, PB__CODE__INVALID, "%600s", "long");
    assert_int_equal(error_detail(&error).len, 0);
    assert_false(error_attach(&error, span_of(bytes, sizeof bytes)));
    assert_true(error_attach(&error, span_of(bytes, ERROR_DETAIL_MAX)));
    struct error copy = error;
    assert_true(span_equal(error_detail(&copy), span_of(bytes, ERROR_DETAIL_MAX)));
    error_set(&copy, PB__CODE__INVALID, "%s", error.message);
    assert_int_equal(error_detail(&copy).len, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_expiry_is_read_in_any_zone),
        cmocka_unit_test(bad_keys_are_named_and_not_quoted),
        cmocka_unit_test(a_comment_after_a_key_is_dropped_unless_it_may_belong_to_the_secret),
        cmocka_unit_test(a_command_that_prints_for_ever_or_is_not_wanted_is_ended),
        cmocka_unit_test(an_errors_detail_survives_a_copy_and_not_a_new_message),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
