/* An SVG of hit ratio, time saved and bandwidth by cache size, with a line for each policy. */
#pragma once

#include <stdio.h>

#include "agent/sim/model.h"

/* The results come policy by policy, each with the same `sizes` cache sizes in ascending order. */
void plot_write(FILE *out, const struct model_result *results, size_t count, size_t sizes);
