/* AdaptSize: its filter, its model and its searches. */
#include "tests/unit/unit.h"

#include <math.h>
#include <sched.h>
#include <stdio.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"
#include "common/policy/tuning/golden.h"
#include "common/policy/tuning/markov.h"
#include "tests/unit/policy_fixture.h"

#define REQUESTS 60000
#define CAPACITY (4 * MIB)

static const struct population web = {
    .objects = 3000, .skew = 0.8, .smallest = 100, .largest = MIB};

static struct policy_request requests[REQUESTS];

static int draw_requests(void **state)
{
    (void)state;
    struct rng rng = {1};
    for (size_t i = 0; i < REQUESTS; i++)
        requests[i] = population_draw(&web, &rng);
    return 0;
}

/* Over the second half of the requests. Frees the policy. */
static double hit_ratio_of(struct policy *policy)
{
    int hits = 0;
    for (size_t i = 0; i < REQUESTS; i++)
        hits += policy_test_serve(policy, requests[i]) && i >= REQUESTS / 2;
    policy_free(policy);
    return 2.0 * hits / REQUESTS;
}

static double hit_ratio_at(const char *admit, uint64_t c)
{
    char spec[64];
    snprintf(spec, sizeof spec, "adaptsize:admit=%s:c=%llu", admit, (unsigned long long)c);
    return hit_ratio_of(policy_test_new(spec, CAPACITY));
}

TEST(a_threshold_admits_up_to_c_even_in_an_empty_cache)
{
    struct policy *policy = policy_test_new("adaptsize:admit=threshold:c=100", GIB);
    struct policy_request at = policy_test_request(1, 100), over = policy_test_request(2, 101);
    struct policy_request block = {.id = 3, .size = 50, .read_length = 101};
    assert_true(policy_miss(policy, &at, policy));
    assert_false(policy_miss(policy, &over, policy));
    assert_false(policy_miss(policy, &block, policy));
    policy_free(policy);
}

TEST(chance_draws_afresh_for_each_miss_and_the_limit_foretells_it)
{
    struct policy *policy = policy_test_new("adaptsize:c=1000", 4000);
    struct policy_request filler = policy_test_request(0, 4000), other = policy_test_request(2, 9);
    for (uint64_t size = 250; size <= 4000; size *= 4) {
        struct policy_request request = policy_test_request(1, size);
        int admitted = 0;
        for (int i = 0; i < 10000; i++) {
            policy_adopt(policy, &filler, policy);
            bool foretold = size <= policy_admit_limit(policy, request.id);
            policy_miss(policy, &other, NULL);
            assert_int_equal(policy_miss(policy, &request, policy), foretold);
            admitted += policy_remove(policy, request.id) != NULL;
        }
        assert_float_equal(admitted / 1e4, exp(-(double)size / 1000), 0.015);
    }
    policy_free(policy);
}

TEST(the_model_predicts_the_hit_ratio_across_the_range_of_c)
{
    struct markov_rates rates = {0};
    markov_observe(&rates, &(struct policy_record){1, REQUESTS, requests});
    for (int threshold = 0; threshold < 2; threshold++) {
        struct markov *model = markov_new(&rates, CAPACITY, threshold);
        for (uint64_t c = 256; c <= CAPACITY; c *= 4) {
            assert_float_equal(markov_hit_ratio(model, (double)c),
                               hit_ratio_at(threshold ? "threshold" : "chance", c), 0.03);
        }
        free(model);
    }
    markov_rates_free(&rates);
}

TEST(rates_are_smoothed_and_fade_away)
{
    struct policy_request old[10], fresh = {.id = 2, .size = 1, .read_length = 1};
    for (size_t i = 0; i < ARRAY_LEN(old); i++)
        old[i] = (struct policy_request){.id = 1, .size = 1, .read_length = 1};
    struct markov_rates rates = {0};
    markov_observe(&rates, &(struct policy_record){1, 10, old});
    markov_observe(&rates, &(struct policy_record){1, 2, old});
    assert_int_equal(rates.count, 1);
    assert_float_equal(rates.objects[0].rate, 0.3 * 10 + 0.7 * 2, 1e-4);
    for (size_t interval = 1; interval <= 3; interval++) {
        markov_observe(&rates, &(struct policy_record){1, 1, &fresh});
        assert_int_equal(rates.count, interval < 3 ? 2 : 1);
    }
    markov_observe(&rates, &(struct policy_record){0.5, 10, old});
    assert_int_equal(rates.count, 1);
    markov_rates_free(&rates);
}

static double two_peaks(void *context, double value)
{
    ++*(int *)context;
    return fmax(1 - fabs(log2(value / 300)) / 8, 2 - fabs(log2(value / 700000)));
}

static double flat(void *context, double value)
{
    (void)context;
    (void)value;
    return 1;
}

TEST(the_search_finds_the_higher_peak_to_a_hundredth)
{
    int tries = 0;
    assert_float_equal(golden_search(1, 1e9, two_peaks, &tries), 700000, 7000);
    assert_in_range(tries, 31, 45);
    assert_float_equal(golden_search(1, 1000, flat, NULL), 1000, 1e-3);
}

TEST(tuning_comes_near_the_best_fixed_c)
{
    double best = 0;
    for (uint64_t c = KIB; c <= MIB; c *= 2)
        best = fmax(best, hit_ratio_at("chance", c));
    assert_true(hit_ratio_of(policy_test_new("lru", CAPACITY)) < 0.6 * best);
    static const char *const specs[] = {"adaptsize", "adaptsize:admit=threshold",
                                        "adaptsize:tune=hill-climb:c=1MiB"};
    for (size_t i = 0; i < ARRAY_LEN(specs); i++)
        assert_true(hit_ratio_of(policy_test_new(specs[i], CAPACITY)) > 0.9 * best);

    struct policy *seer = policy_test_new("adaptsize:tune=hill-climb:c=1", CAPACITY);
    assert_true(policy_foresee(seer, requests, REQUESTS));
    assert_true(hit_ratio_of(seer) > 0.97 * best);
}

/* Small objects, and then also a crowd for large ones that are far beyond c. */
static double c_after_flash_crowd(const char *spec)
{
    struct population small = {.objects = 20000, .skew = 0.6, .smallest = 500, .largest = 2000};
    struct policy *policy = policy_test_new(spec, CAPACITY);
    struct rng rng = {3};
    for (int i = 0; i < 100000; i++) {
        bool crowd = i >= 20000 && i % 2 == 0;
        policy_test_serve(policy, crowd ? policy_test_request(50000 + rng_below(&rng, 5), 400 * KIB)
                                        : population_draw(&small, &rng));
    }
    struct policy_search search;
    policy_search(policy, &search);
    policy_free(policy);
    return search.value;
}

TEST(the_model_sees_a_flash_crowd_that_the_climber_does_not)
{
    assert_true(c_after_flash_crowd("adaptsize:admit=threshold") >= 400 * KIB);
    assert_true(c_after_flash_crowd("adaptsize:admit=threshold:tune=hill-climb") < 400 * KIB);
}

TEST(the_model_runs_on_a_tuners_thread)
{
    struct policy_config config = policy_test_config("adaptsize", CAPACITY);
    config.tuner = tuner_start();
    struct policy *policy = policy_test_from(config);
    struct policy_search search = {0};
    uint64_t deadline = clock_read(CLOCK_MONOTONIC) + 60 * SECOND;
    for (size_t i = 0; search.count < 2; i++) {
        policy_test_serve(policy, requests[i % REQUESTS]);
        if (i % 256 == 0) {
            assert_true(clock_read(CLOCK_MONOTONIC) < deadline);
            policy_search(policy, &search);
            sched_yield();
        }
    }
    assert_in_range(search.points, 30, POLICY_CURVE_MAX);
    policy_free(policy);
    tuner_stop(config.tuner);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_threshold_admits_up_to_c_even_in_an_empty_cache),
        cmocka_unit_test(chance_draws_afresh_for_each_miss_and_the_limit_foretells_it),
        cmocka_unit_test(the_model_predicts_the_hit_ratio_across_the_range_of_c),
        cmocka_unit_test(rates_are_smoothed_and_fade_away),
        cmocka_unit_test(the_search_finds_the_higher_peak_to_a_hundredth),
        cmocka_unit_test(tuning_comes_near_the_best_fixed_c),
        cmocka_unit_test(the_model_sees_a_flash_crowd_that_the_climber_does_not),
        cmocka_unit_test(the_model_runs_on_a_tuners_thread),
    };
    return cmocka_run_group_tests(tests, draw_requests, NULL);
}
