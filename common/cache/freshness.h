/* A head from an origin may be served only until a certain time, even under a lease. To keep
 * entries small, that time is in ticks of about 67 ms, rounded down. 0 stands for no limit. The
 * ticks run out after nine years of uptime, and such heads then count as expired. */
#pragma once

#include <stdbool.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"

#define FRESHNESS_SHIFT 26

/* For a reply with this ReadReply.fresh_ms. */
static inline uint32_t fresh_until(uint64_t asked_at, uint32_t fresh_ms)
{
    uint64_t ticks = (asked_at + fresh_ms * MILLISECOND) >> FRESHNESS_SHIFT;
    return fresh_ms == 0 ? 0 : (uint32_t)MAX(MIN(ticks, UINT32_MAX), 1);
}

static inline bool is_fresh(uint32_t until, uint64_t now)
{
    return until == 0 || now >> FRESHNESS_SHIFT < until;
}
