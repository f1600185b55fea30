/* The indicator of "Adaptive Software Cache Management" (Einziger, Eytan, Friedman and Manes,
 * 2018): near 0 when frequency predicts requests, and near 1 when recency does.
 *
 *   indicator = hint * (1 - min(1, skew^3)) / 15
 *
 * The hint is the mean of the sketch's estimates for arriving ids. The skew is the Zipf exponent of
 * the period's 70 most requested ids. A zeroed indicator is ready. */
#pragma once

#include <stdint.h>

#define INDICATOR_SETS 512
#define INDICATOR_WAYS 8

struct indicator {
    uint64_t requests, estimates;
    /* Space-Saving in small sets: a new id takes over the least count of its set. */
    struct indicator_tally {
        uint32_t hash, count;
    } tallies[INDICATOR_SETS][INDICATOR_WAYS];
};

/* `estimate` is the sketch's, before it counts this request. */
void indicator_count(struct indicator *indicator, uint64_t id, unsigned estimate);
double indicator_skew(const struct indicator *indicator);

/* Returns the indicator of the period, which is not empty, and begins the next. */
double indicator_take(struct indicator *indicator);
