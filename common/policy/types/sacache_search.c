/* The default policy's search: one parameter after another, in at most 21 replays.
 *
 * The record is a sample of traffic that moves on, so the parameters that replay best are often not
 * the best for what comes next, and a short half-life destroys counts that cannot be had back. So a
 * departure from the usual parameters has to gain more than chance would give it. */
#include <math.h>

#include "common/policy/tuning/search.h"
#include "common/policy/types/sacache.h"

#define USUAL_WINDOW 0.1
#define ANY_LENGTH 0x1p62

/* The record cannot tell half-lives much longer than itself apart. */
#define LONGEST_IN_RECORDS 2
#define HALF_LIFE_RANGE 1024
#define HALF_LIFE_POINTS 6
#define HALF_LIFE_ROUNDS 2

static const double windows[] = {0, 0.02, USUAL_WINDOW, 0.25, 0.5, 0.75, 1};
static const double lengths[] = {ANY_LENGTH, MIB, 128 * KIB, 16 * KIB};
static const double strictness[] = {false, true};

void sacache_usual(const struct policy_setup *setup, double longest, double tuned[POLICY_TUNED_MAX])
{
    const struct sacache_options *options = policy_options(setup);
    tuned[SACACHE_HALF_LIFE] = options->half_life != 0 ? (double)options->half_life : longest;
    tuned[SACACHE_WINDOW] = fmin(USUAL_WINDOW, options->max_window);
    tuned[SACACHE_C] = ANY_LENGTH;
    tuned[SACACHE_STRICT] = false;
}

static double longest_half_life(const struct search *search)
{
    double requests = (double)search->record.count / search->record.sample_rate;
    return LONGEST_IN_RECORDS * fmax(requests, SACACHE_HALF_LIFE_MIN);
}

/* In hits: those of the replay, less a part of their standard deviation for each departure. */
static double judge(const struct search *search, const double tuned[POLICY_TUNED_MAX])
{
    double usual[POLICY_TUNED_MAX];
    sacache_usual(&search->setup, longest_half_life(search), usual);
    double shorter = fmax(0, log2(usual[SACACHE_HALF_LIFE] / tuned[SACACHE_HALF_LIFE]));
    double resized =
        fabs(log2((tuned[SACACHE_WINDOW] + windows[1]) / (usual[SACACHE_WINDOW] + windows[1])));
    /* A loop upsets a young shadow less than the cache, so strictness is as hard to end as to
     * begin. */
    double flipped = tuned[SACACHE_STRICT] != search->setup.tuned[SACACHE_STRICT];
    double deviations = shorter / 3 + resized / 4 + flipped / 2;
    if (search->foreseen)
        deviations = 0;
    double hits = search->gained * search->reads;

    /* Between equals, the lower c sends more blocks direct. */
    return hits - deviations * sqrt(hits * (1 - search->gained) + 1) - 1e-5 * log(tuned[SACACHE_C]);
}

static void consider(struct search *search, const double tuned[POLICY_TUNED_MAX])
{
    search_replay(search, tuned);
    double merit = judge(search, tuned);
    if (merit > search->merit) {
        search->merit = merit;
        memmove(search->setup.tuned, tuned, sizeof search->setup.tuned);
    }
}

static void consider_each(struct search *search, size_t which, const double *values, size_t count,
                          double most)
{
    double tuned[POLICY_TUNED_MAX], known = search->setup.tuned[which];
    memcpy(tuned, search->setup.tuned, sizeof tuned);
    for (size_t i = 0; i < count; i++) {
        tuned[which] = fmin(values[i], most);
        if (tuned[which] != known)
            consider(search, tuned);
        if (values[i] >= most)
            break;
    }
}

void sacache_search(struct search *search)
{
    const struct sacache_options *options = policy_options(&search->setup);
    double *tuned = search->setup.tuned, longest = longest_half_life(search);
    search->judge = judge;
    search->merit = -INFINITY;

    /* Starting from the better of these two keeps the search out of a corner that it once chose. */
    double usual[POLICY_TUNED_MAX];
    sacache_usual(&search->setup, longest, usual);
    if (tuned[SACACHE_HALF_LIFE] != 0)
        consider(search, tuned);
    usual[SACACHE_STRICT] = tuned[SACACHE_STRICT];
    consider(search, usual);

    consider_each(search, SACACHE_WINDOW, windows, ARRAY_LEN(windows), options->max_window);
    if (options->half_life == 0)
        search_greedy(search, SACACHE_HALF_LIFE,
                      fmax(longest / HALF_LIFE_RANGE, SACACHE_HALF_LIFE_MIN), longest,
                      HALF_LIFE_POINTS, HALF_LIFE_ROUNDS);
    if (tuned[SACACHE_WINDOW] > 0)
        consider_each(search, SACACHE_C, lengths, ARRAY_LEN(lengths), INFINITY);
    consider_each(search, SACACHE_STRICT, strictness, ARRAY_LEN(strictness), INFINITY);
}
