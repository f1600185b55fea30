/* The paper's filter, its record and search, and the thread that searches. */
#include "tests/unit/unit.h"

#include <sched.h>

#include "common/policy/tuning/record.h"
#include "common/policy/tuning/tuner.h"
#include "tests/unit/policy_fixture.h"

static const struct population mixed = {
    .objects = 20000, .skew = 0.9, .smallest = 200, .largest = MIB};

static int misses_to_admit(struct policy *policy, struct policy_request request)
{
    int misses = 1;
    while (!policy_miss(policy, &request, policy))
        misses++;
    return misses;
}

static struct policy *full_filter(void)
{
    struct policy *policy = policy_test_new("sacache-lru:c=1000", 2 * MIB);
    assert_int_equal(misses_to_admit(policy, policy_test_request(1, 2 * MIB)), 1);
    return policy;
}

TEST(the_filter_admits_on_the_miss_that_the_formula_gives)
{
    static const struct {
        uint64_t size, read_length;
        int misses;
    } cases[] = {
        {999, 999, 1}, {1000, 1000, 2}, {3500, 3500, 4}, {MIB, MIB, 690}, {MIB, GIB, 2006}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct policy *policy = full_filter();
        struct policy_request request = {2, cases[i].size, cases[i].read_length};
        assert_int_equal(misses_to_admit(policy, request), cases[i].misses);

        /* Admission forgets the count. */
        policy_remove(policy, request.id);
        assert_true(policy_adopt(policy, &(struct policy_request){3, 2 * MIB, 2 * MIB}, policy));
        assert_int_equal(misses_to_admit(policy, request), cases[i].misses);
        policy_free(policy);
    }
}

TEST(direct_sends_count_as_visits_and_raise_the_limit)
{
    struct policy *policy = full_filter();
    struct policy_request request = policy_test_request(2, 2500);
    for (uint64_t k = 1; k <= 3; k++) {
        assert_in_range(policy_admit_limit(policy, request.id), 1000 * k, 1000 * k + 5);
        assert_false(policy_miss(policy, &request, NULL));
    }
    assert_true(policy_miss(policy, &request, policy));
    policy_free(policy);
}

static double hit_ratio(struct policy *policy, const struct population *population, int requests)
{
    struct rng rng = {3};
    int hits = 0;
    for (int i = 0; i < requests; i++)
        hits += policy_test_serve(policy, population_draw(population, &rng));
    return (double)hits / requests;
}

TEST(a_cold_cache_is_tuned_within_a_few_thousand_requests)
{
    struct policy *tuned = policy_test_new("sacache-lru", 2 * MIB);
    struct policy *lru = policy_test_new("lru", 2 * MIB);
    assert_true(hit_ratio(tuned, &mixed, 4000) > 2 * hit_ratio(lru, &mixed, 4000));

    struct policy_search search;
    assert_false(policy_search(lru, &search));
    assert_true(policy_search(tuned, &search));
    assert_in_range(search.count, 3, 10);
    assert_in_range(search.points, 16, 80);
    double best = 0, chosen = -1;
    for (size_t i = 0; i < search.points; i++) {
        assert_true(i == 0 || search.curve[i].value > search.curve[i - 1].value);
        best = MAX(best, search.curve[i].score);
        if (search.curve[i].value == search.value)
            chosen = search.curve[i].score;
    }
    assert_true(chosen == best);
    policy_free(tuned);
    policy_free(lru);
}

static double c_for(enum policy_objective objective)
{
    struct policy_config config = policy_test_config("sacache-lru", 16 * MIB);
    config.objective = objective;
    struct policy *policy = policy_test_from(config);
    /* Small objects in a loop that nearly fills the cache, among large ones that are read twice. */
    for (uint64_t i = 0; i < 10000; i++) {
        policy_test_serve(policy, policy_test_request(i % 1000, 15000));
        for (int read = 0; read < 2 && i % 10 == 0; read++)
            policy_test_serve(policy, policy_test_request(1000 + i, MIB));
    }
    struct policy_search search;
    policy_search(policy, &search);
    policy_free(policy);
    return search.value;
}

TEST(the_objective_steers_the_search)
{
    assert_true(c_for(OBJECTIVE_BYTE_HIT_RATIO) > MIB);
    assert_true(c_for(OBJECTIVE_HIT_RATIO) < MIB);
}

TEST(the_record_keeps_the_newest_requests_and_huge_sizes)
{
    struct record record;
    struct policy_record copy;
    assert_int_equal(sizeof *record.slots, 16);
    record_init(&record, MIB);
    for (uint64_t i = 0; i < RECORD_MIN + 10; i++)
        record_add(&record, &(struct policy_request){i, i + 1, i * GIB});
    record_copy(&record, &copy);
    assert_int_equal(copy.count, RECORD_MIN);
    for (uint64_t i = 0; i < copy.count; i++) {
        struct policy_request expected = {i + 10, i + 11, (i + 10) * GIB};
        assert_memory_equal(&copy.requests[i], &expected, sizeof expected);
    }
    free(copy.requests);
    record_free(&record);
}

TEST(a_large_cache_is_sampled_until_the_record_spans_its_turnovers)
{
    struct policy_config config = policy_test_config("lru", 50000);
    config.tuner = tuner_start();
    struct policy *policy = policy_test_from(config);
    for (uint64_t i = 0; i < 600000; i++)
        policy_test_serve(policy, policy_test_request(i, 1));
    struct policy_record record;
    policy_record(policy, &record);
    assert_true(record.sample_rate < 0.1);
    assert_true(record.count > 4 * record.sample_rate * 50000);
    free(record.requests);
    policy_free(policy);
    tuner_stop(config.tuner);
}

TEST(searches_take_under_a_twentieth_of_the_time_after_the_burst)
{
    static const uint64_t lengths[] = {MILLISECOND, 300 * MILLISECOND, 3 * SECOND};
    for (size_t i = 0; i < ARRAY_LEN(lengths); i++) {
        /* An idle day earns nothing more. */
        struct tuner_budget budget = {.credit = TUNER_BURST};
        uint64_t start = 86400 * SECOND, now = start, spent = 0;
        assert_int_equal(tuner_budget_charge(&budget, now, 0), 0);
        for (; now < start + 600 * SECOND; spent += lengths[i]) {
            now += lengths[i];
            now += tuner_budget_charge(&budget, now, lengths[i]);
        }
        assert_in_range(spent - TUNER_BURST, (now - start) / 25, (now - start) / 20);
    }
}

TEST(one_tuner_serves_many_policies_and_outlives_their_searches)
{
    struct policy_config config = policy_test_config("sacache-lru", MIB);
    config.tuner = tuner_start();
    struct policy *policies[4];
    for (size_t i = 0; i < ARRAY_LEN(policies); i++) {
        policies[i] = policy_test_from(config);
        hit_ratio(policies[i], &mixed, 1000);
    }
    uint64_t deadline = clock_now() + 60 * SECOND;
    for (size_t i = 0; i < ARRAY_LEN(policies); i++) {
        struct policy_search search = {0};
        for (; search.count == 0; policy_search(policies[i], &search)) {
            assert_true(clock_now() < deadline);
            hit_ratio(policies[i], &mixed, 10);
            sched_yield();
        }
        assert_true(search.points >= 16);
    }
    for (size_t i = 0; i < ARRAY_LEN(policies); i++)
        hit_ratio(policies[i], &mixed, 40000);
    for (size_t i = 0; i < ARRAY_LEN(policies); i++)
        policy_free(policies[i]);
    tuner_stop(config.tuner);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_filter_admits_on_the_miss_that_the_formula_gives),
        cmocka_unit_test(direct_sends_count_as_visits_and_raise_the_limit),
        cmocka_unit_test(a_cold_cache_is_tuned_within_a_few_thousand_requests),
        cmocka_unit_test(the_objective_steers_the_search),
        cmocka_unit_test(the_record_keeps_the_newest_requests_and_huge_sizes),
        cmocka_unit_test(a_large_cache_is_sampled_until_the_record_spans_its_turnovers),
        cmocka_unit_test(searches_take_under_a_twentieth_of_the_time_after_the_burst),
        cmocka_unit_test(one_tuner_serves_many_policies_and_outlives_their_searches),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
