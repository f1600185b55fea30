#include "common/policy/tuning/golden.h"

#include <math.h>

#define GOLDEN 0.6180339887498949

/* Narrows two octaves to under 1%. */
#define SECTIONS 11

struct hunt {
    double (*score)(void *context, double value);
    void *context;
    double best, best_score;
};

static double try_value(struct hunt *hunt, double value)
{
    double score = hunt->score(hunt->context, value);
    if (score > hunt->best_score || (score == hunt->best_score && value > hunt->best)) {
        hunt->best = value;
        hunt->best_score = score;
    }
    return score;
}

double golden_search(double low, double high, double (*score)(void *context, double value),
                     void *context)
{
    struct hunt hunt = {score, context, high, -INFINITY};
    for (int octave = 0; ldexp(low, octave) < high; octave++)
        try_value(&hunt, ldexp(low, octave));
    try_value(&hunt, high);

    /* In log scale, with a < x < y < b. */
    double a = log2(fmax(hunt.best / 2, low)), b = log2(fmin(hunt.best * 2, high));
    double x = b - GOLDEN * (b - a), y = a + GOLDEN * (b - a);
    double at_x = try_value(&hunt, exp2(x)), at_y = try_value(&hunt, exp2(y));
    for (int i = 0; i < SECTIONS; i++) {
        if (at_x > at_y) {
            b = y;
            y = x;
            at_y = at_x;
            x = b - GOLDEN * (b - a);
            at_x = try_value(&hunt, exp2(x));
        } else {
            a = x;
            x = y;
            at_x = at_y;
            y = a + GOLDEN * (b - a);
            at_y = try_value(&hunt, exp2(y));
        }
    }
    return hunt.best;
}
