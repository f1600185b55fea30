#include "common/policy/tuning/markov.h"

#include <math.h>

#include "common/base/alloc.h"

/* The past's weight in a rate, and the rate under which an id is forgotten. */
#define PAST_WEIGHT 0.3F
#define RATE_MIN 0.125F

/* Objects that are alike in rate and length form one cohort, so the cost of trying a value of c
 * does not grow with their number. */
#define RATE_STEPS 4 /* To an octave. */
#define RATE_CELLS (24 * RATE_STEPS)
#define LENGTH_STEPS 16
#define LENGTH_CELLS (48 * LENGTH_STEPS)

#define MU_MIN 1e-9
#define MU_MAX 1e3
#define BISECTIONS 16

/* The chain's steady state may be ages away: for a tiny c it promises a cache full of the very best
 * objects, none of which would be admitted in years. So an object is resident with no more than its
 * chance of being admitted within this many intervals. */
#define HORIZON 1.0

/* Below this chance a cohort is as good as absent; past this exponent, as good as resident. */
#define CHANCE_MIN 1e-12
#define EXPONENT_MAX 60

struct cohort {
    double objects, rate, bytes, reads; /* Sums, but for the rate, which is the mean. */
    double read_length;                 /* The longest. */
    double chance, ceiling;             /* At the c being tried. */
};

struct markov {
    double capacity, reads;
    bool threshold;
    size_t count;
    struct cohort cohorts[];
};

static int by_id(const void *left, const void *right)
{
    const struct markov_object *a = left, *b = right;
    return (a->id > b->id) - (a->id < b->id);
}

void markov_observe(struct markov_rates *rates, const struct policy_record *record)
{
    size_t old = rates->sample_rate == record->sample_rate ? rates->count : 0;
    size_t total = old + record->count, kept = 0;
    struct markov_object *objects = xrealloc(rates->objects, (total + 1) * sizeof *objects);
    for (size_t i = 0; i < old; i++)
        objects[i].rate *= PAST_WEIGHT;
    for (size_t i = 0; i < record->count; i++) {
        const struct policy_request *request = &record->requests[i];
        objects[old + i] =
            (struct markov_object){request->id, old > 0 ? 1 - PAST_WEIGHT : 1, (float)request->size,
                                   (float)request->read_length};
    }
    qsort(objects, total, sizeof *objects, by_id);

    for (size_t i = 0; i < total;) {
        /* An id's size and length may vary, and are averaged over its requests. */
        uint64_t id = objects[i].id;
        double rate = 0, size = 0, length = 0;
        for (; i < total && objects[i].id == id; i++) {
            rate += objects[i].rate;
            size += (double)objects[i].rate * objects[i].size;
            length += (double)objects[i].rate * objects[i].read_length;
        }
        if (rate >= RATE_MIN)
            objects[kept++] = (struct markov_object){id, (float)rate, (float)(size / rate),
                                                     (float)(length / rate)};
    }
    *rates = (struct markov_rates){.sample_rate = record->sample_rate,
                                   .count = kept,
                                   .objects = xrealloc(objects, (kept + 1) * sizeof *objects)};
}

void markov_rates_free(struct markov_rates *rates)
{
    free(rates->objects);
    *rates = (struct markov_rates){0};
}

static size_t cell_of(const struct markov_object *object)
{
    double rate = fmin(log2((double)object->rate / RATE_MIN) * RATE_STEPS, RATE_CELLS - 1);
    double length = ceil(log2(fmax(object->read_length, 1)) * LENGTH_STEPS);
    return (size_t)fmin(length, LENGTH_CELLS - 1) * RATE_CELLS + (size_t)rate;
}

struct markov *markov_new(const struct markov_rates *rates, uint64_t capacity, bool threshold)
{
    size_t cells = RATE_CELLS * LENGTH_CELLS;
    uint32_t *numbers = xcalloc(cells, sizeof *numbers); /* Of each cell's cohort, from 1. */
    struct markov *model =
        xcalloc(1, sizeof *model + MIN(cells, rates->count) * sizeof(struct cohort));
    model->capacity = (double)capacity * rates->sample_rate;
    model->threshold = threshold;
    for (size_t i = 0; i < rates->count; i++) {
        const struct markov_object *object = &rates->objects[i];
        double share = object->size < object->read_length ? object->size / object->read_length : 1;
        model->reads += object->rate * share;
        if (object->size > (float)capacity)
            continue;
        uint32_t *number = &numbers[cell_of(object)];
        if (*number == 0)
            *number = (uint32_t)++model->count;
        struct cohort *cohort = &model->cohorts[*number - 1];
        cohort->objects++;
        cohort->rate += (object->rate - cohort->rate) / cohort->objects;
        cohort->bytes += object->size;
        cohort->reads += object->rate * share;
        cohort->read_length = fmax(cohort->read_length, object->read_length);
    }
    free(numbers);
    return model;
}

/* Returns the bytes that are resident at this mu, and gives the reads that hit. */
static double occupancy(const struct markov *model, double mu, double *hits)
{
    double bytes = 0;
    *hits = 0;
    for (const struct cohort *cohort = model->cohorts; cohort < model->cohorts + model->count;
         cohort++) {
        if (cohort->chance < CHANCE_MIN)
            continue;
        double x = expm1(MIN(cohort->rate * mu, EXPONENT_MAX)) * cohort->chance;
        double resident = MIN(x / (1 + x), cohort->ceiling);
        bytes += resident * cohort->bytes;
        *hits += resident * cohort->reads;
    }
    return bytes;
}

double markov_hit_ratio(struct markov *model, double c)
{
    for (size_t i = 0; i < model->count; i++) {
        struct cohort *cohort = &model->cohorts[i];
        cohort->chance =
            model->threshold ? cohort->read_length <= c : exp(-cohort->read_length / c);
        cohort->ceiling = -expm1(-cohort->rate * cohort->chance * HORIZON);
    }
    double low = MU_MIN, high = MU_MAX, hits;
    if (occupancy(model, high, &hits) > model->capacity) {
        for (int i = 0; i < BISECTIONS; i++) {
            double mu = sqrt(low * high);
            *(occupancy(model, mu, &hits) > model->capacity ? &high : &low) = mu;
        }
    }
    return model->reads > 0 ? hits / model->reads : 0;
}
