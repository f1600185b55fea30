/* What policy.h promises, checked for every policy and every choice that it offers. */
#include "tests/unit/unit.h"

#include <stdio.h>

#include "common/base/alloc.h"
#include "tests/unit/policy_fixture.h"

#define OBJECTS 600

/* The owner's view. An object's value is the address of its flag. */
struct owner {
    struct policy *policy;
    struct population population;
    bool resident[OBJECTS];
    uint64_t used;
};

static void set_resident(struct owner *owner, bool *flag, bool resident)
{
    uint64_t size = population_object(&owner->population, flag - owner->resident).size;
    assert_true(*flag != resident);
    *flag = resident;
    owner->used += resident ? size : -size;
}

static void evicted(void *context, void *value)
{
    set_resident(context, value, false);
}

static void act(struct owner *owner, struct rng *rng)
{
    struct policy *policy = owner->policy;
    uint64_t rank = rng_below(rng, 1 + rng_below(rng, OBJECTS)), action = rng_below(rng, 100);
    struct policy_request request = population_object(&owner->population, rank);
    bool *flag = &owner->resident[rank];
    assert_ptr_equal(policy_peek(policy, request.id), *flag ? flag : NULL);
    if (action == 0) {
        bool any = owner->used > 0;
        assert_int_equal(policy_evict_one(policy), any);
    } else if (action == 1) {
        assert_ptr_equal(policy_remove(policy, request.id), *flag ? flag : NULL);
        if (*flag)
            set_resident(owner, flag, false);
    } else if (action == 2) {
        if (policy_adopt(policy, &request, flag))
            set_resident(owner, flag, true);
    } else if (*flag) {
        policy_hit(policy, &request);
    } else if (action < 10) {
        assert_false(policy_miss(policy, &request, NULL));
    } else if (policy_miss(policy, &request, flag)) {
        set_resident(owner, flag, true);
    }
}

static void keeps_its_books(const char *spec, uint64_t capacity, uint64_t largest)
{
    struct owner owner = {.population = {.objects = OBJECTS, .smallest = 1, .largest = largest}};
    struct policy_config config = policy_test_config(spec, capacity);
    config.evicted = evicted;
    config.context = &owner;
    owner.policy = policy_test_from(config);
    struct rng rng = {7};
    for (int i = 0; i < 3000; i++) {
        act(&owner, &rng);
        assert_int_equal(policy_used(owner.policy), owner.used);
        assert_true(owner.used <= capacity);
    }
    while (policy_evict_one(owner.policy))
        continue;
    assert_int_equal(owner.used, 0);
    policy_free(owner.policy);
}

/* Checks `spec` with every combination of the choices from `option` on. */
static void check_choices(const char *spec, const struct setting *option,
                          void (*check)(const char *spec))
{
    while (option != NULL && option->name != NULL && option->type != SETTING_CHOICE)
        option++;
    if (option == NULL || option->name == NULL) {
        check(spec);
        return;
    }
    for (const char *word = option->value; *word != '\0';) {
        int length = (int)strcspn(word, "|");
        char longer[256];
        snprintf(longer, sizeof longer, "%s:%s=%.*s", spec, option->name, length, word);
        check_choices(longer, option + 1, check);
        word += length + (word[length] == '|');
    }
}

/* Checks a number at each of its bounds, and a flag both ways. */
static void check_extremes(const char *name, const struct setting *option,
                           void (*check)(const char *spec))
{
    bool flag = option->type == SETTING_FLAG;
    const char *values[] = {flag ? "no" : option->min, flag ? "yes" : option->max};
    for (size_t i = 0; i < ARRAY_LEN(values); i++) {
        if (values[i] == NULL)
            continue;
        char spec[128];
        snprintf(spec, sizeof spec, "%s:%s=%s", name, option->name, values[i]);
        check(spec);
    }
}

static void check_each_spec(void (*check)(const char *spec))
{
    const struct policy_info *info;
    for (size_t i = 0; (info = policy_list(i)) != NULL; i++) {
        check_choices(info->name, info->options, check);
        for (const struct setting *option = info->options; option && option->name; option++)
            check_extremes(info->name, option, check);
    }
}

static void check_books(const char *spec)
{
    keeps_its_books(spec, 0, 100);
    keeps_its_books(spec, 40, 1);
    keeps_its_books(spec, 100 * KIB, 200 * KIB);
    keeps_its_books(spec, 100 * GIB, 40 * GIB);
}

TEST(residents_and_sizes_agree_with_the_owners)
{
    check_each_spec(check_books);
}

static void check_empty_objects(const char *spec)
{
    struct policy *policy = policy_test_new(spec, 1000);
    struct rng rng = {1};
    for (int i = 0; i < 2000; i++) {
        uint64_t object = rng_below(&rng, 200);
        policy_test_serve(policy, policy_test_request(object, object % 2 * 100));
        assert_true(policy_used(policy) <= 1000);
    }
    policy_free(policy);
}

TEST(objects_may_be_empty)
{
    check_each_spec(check_empty_objects);
}

static void check_limit(const char *spec)
{
    struct population population = {.objects = 2000, .skew = 0.8, .smallest = 100, .largest = MIB};
    struct policy *policy = policy_test_new(spec, 4 * MIB);
    struct rng rng = {2};
    for (int i = 0; i < 5000; i++) {
        struct policy_request request = population_draw(&population, &rng);
        struct policy_search before = {0}, after = {0};
        policy_search(policy, &before);
        uint64_t limit = policy_admit_limit(policy, request.id);
        bool hit = policy_test_serve(policy, request);
        policy_search(policy, &after);
        if (!hit && policy_peek(policy, request.id) != NULL && before.count == after.count &&
            request.read_length > limit)
            fail_msg("%s admitted a read over its limit, at request %d", spec, i);
    }
    policy_free(policy);
}

TEST(nothing_over_the_admit_limit_is_admitted)
{
    check_each_spec(check_limit);
}

TEST(lru_evicts_the_least_recently_used)
{
    struct policy *policy = policy_test_new("lru", 30);
    static const struct {
        uint64_t object, size;
        bool hit;
    } steps[] = {{1, 10, false}, {2, 10, false}, {3, 10, false}, {1, 10, true},  {9, 31, false},
                 {4, 10, false}, {3, 10, true},  {1, 10, true},  {2, 10, false}, {4, 10, false}};
    for (size_t i = 0; i < ARRAY_LEN(steps); i++) {
        struct policy_request request = policy_test_request(steps[i].object, steps[i].size);
        assert_int_equal(policy_test_serve(policy, request), steps[i].hit);
    }
    policy_free(policy);
}

TEST(a_bad_spec_is_refused_with_its_cause)
{
    static const char *const cases[][2] = {
        {"", "unknown policy ''"},
        {"lfru", "sacache-lru"},
        {"lru:c=1", "it takes none"},
        {"sacache-lru:d=1", "unknown option 'd'; it takes c"},
        {"sacache-lru:", "unknown option ''"},
        {"sacache-lru:c", "c needs a value"},
        {"sacache-lru:c=0", "policy sacache-lru: c: 0 is under the minimum"},
        {"sacache-lru:c=1:c=2", "given twice"},
    };
    struct error error;
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        assert_false(policy_check(cases[i][0], &error));
        assert_contains(error.message, cases[i][1]);
    }
    char *lengthy = xasprintf("sacache-lru:c=%0300d", 1);
    assert_false(policy_check(lengthy, &error));
    assert_contains(error.message, "at most 255 characters");
    free(lengthy);
    assert_true(policy_check("SACache-LRU:C=4KiB", &error));
    assert_true(policy_check(POLICY_DEFAULT, &error));
}

TEST(help_names_policies_and_options)
{
    char *help = policy_help();
    assert_contains(help, "\n  lru ");
    assert_contains(help, " c=SIZE: ");
    free(help);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(residents_and_sizes_agree_with_the_owners),
        cmocka_unit_test(objects_may_be_empty),
        cmocka_unit_test(nothing_over_the_admit_limit_is_admitted),
        cmocka_unit_test(lru_evicts_the_least_recently_used),
        cmocka_unit_test(a_bad_spec_is_refused_with_its_cause),
        cmocka_unit_test(help_names_policies_and_options),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
