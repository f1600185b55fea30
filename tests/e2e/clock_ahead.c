/* Preloaded into a node, it sets the wall clock forward by AHEAD_SECONDS. libfaketime allocates as
 * it starts, and so deadlocks under an allocator that reads the clock, as jemalloc does. */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#ifndef AHEAD_SECONDS
#define AHEAD_SECONDS 0
#endif

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    long result = syscall(SYS_clock_gettime, clock_id, tp);
    if (result == 0 && (clock_id == CLOCK_REALTIME || clock_id == CLOCK_REALTIME_COARSE))
        tp->tv_sec += AHEAD_SECONDS;
    return (int)result;
}
