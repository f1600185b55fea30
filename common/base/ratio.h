#pragma once

/* The share of nothing is 0. */
static inline double ratio(double part, double whole)
{
    return whole > 0 ? part / whole : 0;
}
