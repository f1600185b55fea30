#include "agent/routing/heat.h"

#include "common/base/alloc.h"
#include "common/base/random.h"

#define ROWS 3
/* In a full window, a block at the smallest share of interest is counted this often. */
#define COUNTS_AT_RESOLUTION 32
/* Counts up to this are put down to chance. */
#define NOISE 3

struct heat {
    uint32_t total, window;
    size_t width; /* A power of two. */
    uint32_t counts[];
};

struct heat *heat_new(double resolution)
{
    size_t width = 1024;
    while ((double)width < 4 * resolution)
        width *= 2;
    struct heat *heat = xcalloc(1, sizeof *heat + ROWS * width * sizeof *heat->counts);
    heat->width = width;
    heat->window = (uint32_t)(resolution * COUNTS_AT_RESOLUTION);
    return heat;
}

void heat_free(struct heat *heat)
{
    free(heat);
}

double heat_touch(struct heat *heat, uint64_t id)
{
    if (++heat->total >= heat->window) {
        heat->total /= 2;
        for (size_t i = 0; i < ROWS * heat->width; i++)
            heat->counts[i] /= 2;
    }

    uint64_t bits = mix64(id);
    uint32_t *cells[ROWS];
    uint32_t count = UINT32_MAX;
    for (size_t row = 0; row < ROWS; row++) {
        cells[row] = &heat->counts[row * heat->width + ((bits >> (21 * row)) & (heat->width - 1))];
        count = MIN(count, *cells[row]);
    }
    count++;
    for (size_t row = 0; row < ROWS; row++)
        *cells[row] = MAX(*cells[row], count);
    return count > NOISE ? (double)(count - NOISE) / heat->total : 0;
}
