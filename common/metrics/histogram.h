/* Durations, counted in buckets whose upper bounds double from 8 microseconds to 34 seconds. The
 * last bucket has no bound. It is made of doubles, like the other metrics. */
#pragma once

#include <stddef.h>

#include "common/base/clock.h"

#define HISTOGRAM_BOUNDS 23
#define HISTOGRAM_FIRST_BOUND (8 * MICROSECOND)

struct histogram {
    double counts[HISTOGRAM_BOUNDS + 1];
    double nanoseconds; /* Their sum. */
};

static inline double histogram_bound_seconds(size_t bucket)
{
    return (double)(HISTOGRAM_FIRST_BOUND << bucket) / SECOND;
}

static inline void histogram_add(struct histogram *histogram, uint64_t duration)
{
    int bucket = duration <= HISTOGRAM_FIRST_BOUND
                     ? 0
                     : 64 - __builtin_clzll((duration - 1) / HISTOGRAM_FIRST_BOUND);
    histogram->counts[bucket < HISTOGRAM_BOUNDS ? bucket : HISTOGRAM_BOUNDS]++;
    histogram->nanoseconds += (double)duration;
}
