/* Policies to test, and requests to give them. */
#pragma once

#include "common/base/random.h"
#include "common/policy/policy.h"

/* The default costs and objective, with no tuner and no callback. */
struct policy_config policy_test_config(const char *spec, uint64_t capacity);

/* Aborts, with the reason, if the policy cannot be made. */
struct policy *policy_test_from(struct policy_config config);
struct policy *policy_test_new(const char *spec, uint64_t capacity);

/* A read of the whole of an object. */
struct policy_request policy_test_request(uint64_t object, uint64_t size);

/* Serves a request as the simulator does, and returns whether it hit. */
bool policy_test_serve(struct policy *policy, struct policy_request request);

/* Objects numbered from `first`, with popularity near Zipf's and sizes spread evenly in log scale.
 * An object's size is fixed by its number. */
struct population {
    uint64_t first, objects;
    double skew; /* Not 1. */
    uint64_t smallest, largest;
};

struct policy_request population_object(const struct population *population, uint64_t rank);
struct policy_request population_draw(const struct population *population, struct rng *rng);

/* Serves the requests, and returns the share of storage time that the hits saved. */
double policy_test_saved(struct policy *policy, const struct policy_request *requests,
                         size_t count);
