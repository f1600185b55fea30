/* Time. Durations and instants are nanoseconds unless a name says otherwise. */
#pragma once

#include <stdint.h>
#include <time.h>

#define MICROSECOND 1000ULL
#define MILLISECOND 1000000ULL
#define SECOND 1000000000ULL

static inline uint64_t clock_read(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

/* Never steps, and runs on while the machine is suspended, as a lease does. */
static inline uint64_t clock_now(void)
{
    return clock_read(CLOCK_BOOTTIME);
}

/* Milliseconds since 1970. */
static inline int64_t clock_wall_ms(void)
{
    return (int64_t)(clock_read(CLOCK_REALTIME) / MILLISECOND);
}
