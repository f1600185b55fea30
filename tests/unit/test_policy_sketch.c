/* TinyLFU's sketch, and the climber and the indicator that adapt the policies built on it. */
#include "tests/unit/unit.h"

#include <math.h>

#include "common/policy/tuning/adapter.h"
#include "common/policy/tuning/indicator.h"
#include "tests/unit/policy_fixture.h"

static void add_times(struct sketch *sketch, uint64_t id, int times)
{
    for (int i = 0; i < times; i++)
        sketch_add(sketch, id, 1);
}

static void reset(struct sketch *sketch)
{
    sketch->added = 100ULL * sketch->sample;
    sketch_upkeep(sketch, 100);
}

TEST(estimates_stop_at_the_counters_or_at_the_sample)
{
    static const unsigned cases[][3] = {
        {32, false, 15}, {32, true, 16}, {9, true, 9}, {8, false, 8}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct sketch sketch;
        sketch_init(&sketch, cases[i][0], cases[i][1]);
        for (unsigned count = 0; count < 40; count++) {
            assert_int_equal(sketch_estimate(&sketch, 1), MIN(count, cases[i][2]));
            sketch_add(&sketch, 1, 1);
        }
        sketch_free(&sketch);
    }
}

TEST(a_reset_halves_the_counters_and_clears_the_doorkeeper)
{
    struct sketch sketch;
    sketch_init(&sketch, 16, true);
    add_times(&sketch, 1, 16);
    add_times(&sketch, 2, 2);
    reset(&sketch);
    assert_int_equal(sketch_estimate(&sketch, 1), 7);
    assert_int_equal(sketch_estimate(&sketch, 2), 0); /* Only its second request was counted. */
    reset(&sketch);
    add_times(&sketch, 1, 2);
    assert_int_equal(sketch_estimate(&sketch, 1), 5);
    for (int i = 0; i < 64; i++)
        reset(&sketch);
    assert_int_equal(sketch_estimate(&sketch, 1), 0);
    sketch_free(&sketch);
}

TEST(resets_come_after_a_sample_and_then_every_half_and_sooner_with_a_larger_increment)
{
    for (unsigned increment = 1; increment <= 4; increment *= 4) {
        struct sketch sketch;
        sketch_init(&sketch, 10, false);
        for (uint64_t sum = increment; sum < 2000; sum += increment) {
            sketch_add(&sketch, 1, increment);
            sketch_upkeep(&sketch, 100);
            assert_int_equal(sketch.resets, sum < 1000 ? 0 : sum / 500 - 1);
        }
        sketch_free(&sketch);
    }
}

TEST(only_the_least_counters_rise)
{
    /* Each counter is shared by two ids on average. If all of an id's counters rose, the least
     * of the four would exceed 1 for (1 - exp(-2))^4 = 56% of them. */
    struct sketch sketch;
    sketch_init(&sketch, 16, false);
    size_t ids = 2 * 16 * sketch.blocks.count, high = 0;
    for (uint64_t i = 0; i < ids; i++)
        sketch_add(&sketch, mix64(i), 1);
    for (uint64_t i = 0; i < ids; i++) {
        assert_true(sketch_estimate(&sketch, mix64(i)) >= 1);
        high += sketch_estimate(&sketch, mix64(i)) > 1;
    }
    assert_in_range(high, 1, ids / 3);
    sketch_free(&sketch);
}

TEST(the_sketch_follows_the_cache_in_small_steps_and_loses_no_count)
{
    struct sketch sketch;
    sketch_init(&sketch, 16, true);
    for (uint64_t i = 0; i < 100; i++)
        add_times(&sketch, mix64(i), (int)(i % 10));
    for (size_t items = 30000; items >= 300; items /= 10) {
        for (int step = 0; step < 10000; step++) {
            size_t before = sketch.blocks.count;
            sketch_upkeep(&sketch, items);
            assert_in_range(sketch.blocks.count, before - 1, before + 4);
        }
        assert_in_range(sketch.blocks.count * 64, 20 * items,
                        2 * SKETCH_BYTES_PER_RESIDENT * items);
        for (uint64_t i = 0; i < 100; i++)
            assert_in_range(sketch_estimate(&sketch, mix64(i)), i % 10, i % 10 + 1);
    }
    sketch_free(&sketch);
}

TEST(the_indicator_is_the_hint_less_the_cube_of_the_skew)
{
    struct indicator *indicator = xcalloc(1, sizeof *indicator);
    static const double skews[] = {0, 0.5, 0.9, 1.3};
    for (size_t i = 0; i < ARRAY_LEN(skews); i++) {
        for (uint64_t rank = 1; rank <= 100; rank++) {
            for (int left = (int)(5000 * pow((double)rank, -skews[i])); left > 0; left--)
                indicator_count(indicator, mix64(rank), 6);
        }
        for (uint64_t once = 1000; once < 11000; once++)
            indicator_count(indicator, mix64(once), 6);
        assert_float_equal(indicator_skew(indicator), skews[i], 0.01);
        assert_float_equal(indicator_take(indicator), 6 * fmax(1 - pow(skews[i], 3), 0) / 15, 0.01);
    }
    free(indicator);
}

static double parameter_of(const struct policy *policy)
{
    struct policy_search search;
    assert_true(policy_search(policy, &search));
    return search.value;
}

/* Gives a full cache of 100 one period for each hit ratio, and checks the value after it. */
static void check_climb(enum adapt adapt, double start, const int (*periods)[2], size_t count)
{
    struct policy *policy = policy_test_new("wtinylfu", 100);
    for (uint64_t i = 0; i < 200; i++)
        policy_test_serve(policy, policy_test_request(i, 1));
    policy->setup.tuned[0] = start;
    struct adapter adapter;
    adapter_init(&adapter, adapt, 80, NULL);
    struct policy_request request = policy_test_request(0, 1);
    for (size_t period = 0; period < count; period++) {
        double before = parameter_of(policy);
        for (int i = 0; i < ADAPTER_CLIMB_EVERY * 100; i++) {
            assert_true(parameter_of(policy) == before);
            adapter_count(&adapter, &request, i % 100 < periods[period][0]);
            adapter_upkeep(&adapter, policy);
        }
        assert_float_equal(parameter_of(policy), periods[period][1], 0);
    }
    adapter_free(&adapter);
    policy_free(policy);
}

TEST(the_climber_goes_on_while_the_hit_ratio_rises_and_otherwise_turns)
{
    static const int low[][2] = {{10, 5}, {20, 10}, {19, 5}, {30, 1}, {40, 0}, {50, 0}, {50, 1}};
    static const int high[][2] = {{10, 75}, {20, 80}, {30, 80}, {20, 75}};
    static const int increments[][2] = {{10, 14}, {20, 15}, {30, 15}, {20, 14}};
    check_climb(ADAPT_WINDOW_CLIMB, 1, low, ARRAY_LEN(low));
    check_climb(ADAPT_WINDOW_CLIMB, 72, high, ARRAY_LEN(high));
    check_climb(ADAPT_SKETCH_CLIMB, 13, increments, ARRAY_LEN(increments));
}

#define PHASE (2 * ADAPTER_INDICATE_EVERY)

/* Each object is wanted 20 times while it is among the 400 newest, and then never again. */
static double serve_recency(struct policy *policy)
{
    struct rng rng = {1};
    int hits = 0;
    for (int i = 0; i < PHASE; i++) {
        struct policy_request request = policy_test_request(i / 20 + rng_below(&rng, 400), 1);
        hits += policy_test_serve(policy, request) && i >= PHASE / 2;
    }
    return 2.0 * hits / PHASE;
}

TEST(the_indicator_turns_a_policy_to_recency_and_back)
{
    static const struct {
        const char *spec;
        double recency_min, frequency_max;
    } cases[] = {{"wtinylfu:adapt=window-indicator", 25, 5},
                 {"wtinylfu:adapt=sketch-indicator", 9, 1},
                 {"frd:adapt=window-indicator", 30, 5}};
    struct population zipf = {
        .first = 1000000, .objects = 50000, .skew = 1.1, .smallest = 1, .largest = 1};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct policy *policy = policy_test_new(cases[i].spec, 500);
        serve_recency(policy);
        assert_true(parameter_of(policy) >= cases[i].recency_min);
        struct rng rng = {2};
        for (int request = 0; request < ADAPTER_INDICATE_EVERY; request++)
            policy_test_serve(policy, population_draw(&zipf, &rng));
        assert_true(parameter_of(policy) <= cases[i].frequency_max);
        policy_free(policy);
    }
}

TEST(adapting_gains_hits_where_recency_rules)
{
    struct policy *fixed = policy_test_new("wtinylfu", 500);
    double baseline = serve_recency(fixed);
    policy_free(fixed);
    static const char *const specs[] = {
        "wtinylfu:adapt=window-climb", "wtinylfu:adapt=window-indicator",
        "wtinylfu:adapt=sketch-climb", "wtinylfu:adapt=sketch-indicator"};
    for (size_t i = 0; i < ARRAY_LEN(specs); i++) {
        struct policy *policy = policy_test_new(specs[i], 500);
        double ratio = serve_recency(policy);
        if (ratio < baseline + 0.03)
            fail_msg("%s hit %.3f, and the fixed policy %.3f", specs[i], ratio, baseline);
        policy_free(policy);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(estimates_stop_at_the_counters_or_at_the_sample),
        cmocka_unit_test(a_reset_halves_the_counters_and_clears_the_doorkeeper),
        cmocka_unit_test(
            resets_come_after_a_sample_and_then_every_half_and_sooner_with_a_larger_increment),
        cmocka_unit_test(only_the_least_counters_rise),
        cmocka_unit_test(the_sketch_follows_the_cache_in_small_steps_and_loses_no_count),
        cmocka_unit_test(the_indicator_is_the_hint_less_the_cube_of_the_skew),
        cmocka_unit_test(the_climber_goes_on_while_the_hit_ratio_rises_and_otherwise_turns),
        cmocka_unit_test(the_indicator_turns_a_policy_to_recency_and_back),
        cmocka_unit_test(adapting_gains_hits_where_recency_rules),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
