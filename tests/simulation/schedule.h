/* One schedule: a cluster starts, works through some faults, and must then settle. */
#pragma once

#include <stdint.h>

/* Returns a digest of all that happened, and when. Calls violation() if a check fails. */
uint64_t schedule_run(uint64_t seed);
