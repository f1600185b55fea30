#include "common/policy/tuning/indicator.h"

#include <math.h>
#include <string.h>

#include "common/policy/parts/index.h"
#include "common/policy/parts/sketch.h"

#define TOP 70

void indicator_count(struct indicator *indicator, uint64_t id, unsigned estimate)
{
    indicator->requests++;
    indicator->estimates += estimate;
    uint32_t hash = id_hash(id);
    struct indicator_tally *set = indicator->tallies[hash % INDICATOR_SETS], *chosen = set;
    for (int way = 0; way < INDICATOR_WAYS && chosen->hash != hash; way++) {
        if (set[way].hash == hash || set[way].count < chosen->count)
            chosen = &set[way];
    }
    chosen->hash = hash;
    chosen->count++;
}

/* Keeps `top` in descending order. */
static void rank(uint32_t top[TOP], uint32_t count)
{
    if (count <= top[TOP - 1])
        return;
    int i = TOP - 1;
    for (; i > 0 && top[i - 1] < count; i--)
        top[i] = top[i - 1];
    top[i] = count;
}

double indicator_skew(const struct indicator *indicator)
{
    uint32_t top[TOP] = {0};
    for (int set = 0; set < INDICATOR_SETS; set++) {
        for (int way = 0; way < INDICATOR_WAYS; way++)
            rank(top, indicator->tallies[set][way].count);
    }
    /* Least squares of log count on log rank. */
    double sum_x = 0, sum_y = 0, sum_xx = 0, sum_xy = 0;
    int n = 0;
    for (; n < TOP && top[n] > 0; n++) {
        double x = log(n + 1), y = log(top[n]);
        sum_x += x;
        sum_y += y;
        sum_xx += x * x;
        sum_xy += x * y;
    }
    /* One id alone is as skewed as can be. */
    return n > 1 ? fmax((sum_x * sum_y - n * sum_xy) / (n * sum_xx - sum_x * sum_x), 0) : 1;
}

double indicator_take(struct indicator *indicator)
{
    double hint = (double)indicator->estimates / (double)indicator->requests;
    double skew = indicator_skew(indicator);
    memset(indicator, 0, sizeof *indicator);
    return hint * (1 - fmin(1, skew * skew * skew)) / SKETCH_COUNTER_MAX;
}
