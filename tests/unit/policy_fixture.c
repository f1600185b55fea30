#include "tests/unit/policy_fixture.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static void require(bool succeeded, const struct error *error)
{
    if (!succeeded) {
        fprintf(stderr, "%s\n", error->message);
        abort();
    }
}

struct policy_config policy_test_config(const char *spec, uint64_t capacity)
{
    struct policy_config config = {.spec = spec, .capacity = capacity, .seed = 1};
    struct error error;
    require(parse_medium(COST_DEFAULT_STORAGE, &config.cost.storage, &error), &error);
    require(parse_medium(COST_DEFAULT_CACHE, &config.cost.cache, &error), &error);
    return config;
}

struct policy *policy_test_from(struct policy_config config)
{
    struct error error;
    struct policy *policy = policy_new(&config, &error);
    require(policy != NULL, &error);
    return policy;
}

struct policy *policy_test_new(const char *spec, uint64_t capacity)
{
    return policy_test_from(policy_test_config(spec, capacity));
}

struct policy_request policy_test_request(uint64_t object, uint64_t size)
{
    return (struct policy_request){.id = mix64(object), .size = size, .read_length = size};
}

bool policy_test_serve(struct policy *policy, struct policy_request request)
{
    bool hit = policy_peek(policy, request.id) != NULL;
    if (hit)
        policy_hit(policy, &request);
    else
        policy_miss(policy, &request, policy);
    return hit;
}

struct policy_request population_object(const struct population *population, uint64_t rank)
{
    struct rng own = {population->first + rank};
    double smallest = (double)population->smallest;
    double size = smallest * pow((double)population->largest / smallest, rng_unit(&own));
    return policy_test_request(population->first + rank, (uint64_t)size);
}

struct policy_request population_draw(const struct population *population, struct rng *rng)
{
    double power = 1 - population->skew, top = pow((double)population->objects + 1, power);
    uint64_t rank = (uint64_t)pow(1 + rng_unit(rng) * (top - 1), 1 / power) - 1;
    return population_object(population, rank);
}

double policy_test_saved(struct policy *policy, const struct policy_request *requests, size_t count)
{
    struct cost_model cost = policy_test_config("", 0).cost;
    double saved = 0, total = 0;
    for (size_t i = 0; i < count; i++) {
        double seconds = cost_saved(&cost, (double)requests[i].read_length);
        total += seconds;
        saved += policy_test_serve(policy, requests[i]) ? seconds : 0;
    }
    return saved / total;
}
