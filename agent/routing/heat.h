/* Estimates each block's share of recent requests, in a count-min sketch that is halved as it
 * fills. Small shares are underestimated on purpose, so that chance does not make a block hot. */
#pragma once

#include <stdint.h>

/* Sized to tell shares down to 1 / `resolution` from noise. */
struct heat *heat_new(double resolution);
void heat_free(struct heat *heat);

/* Counts a request, and returns the block's share. */
double heat_touch(struct heat *heat, uint64_t id);
