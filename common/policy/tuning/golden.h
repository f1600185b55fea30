/* AdaptSize's global search: a scan that doubles the value at each step, and then a golden-section
 * search between the neighbours of the best. */
#pragma once

/* Returns the value from `low` to `high` with the highest score that it found. Both are positive.
 * Ties go to the higher value. */
double golden_search(double low, double high, double (*score)(void *context, double value),
                     void *context);
