/* Threads, locks and clocks, on fibers. */
#include <assert.h>
#include <semaphore.h>

#include "common/base/thread.h"
#include "tests/simulation/platform/fiber.h"
#include "tests/simulation/platform/replace.h"

/* No fiber gives way while it holds a lock, so none is ever contended. */
static int locks_held;

static uint64_t nanoseconds(const struct timespec *time)
{
    return (uint64_t)time->tv_sec * SECOND + (uint64_t)time->tv_nsec;
}

REPLACE(thread_start, pthread_t, const char *name, void *(*run)(void *), void *argument)
{
    return (pthread_t)fiber_start(here(), run, argument);
}

REPLACE(pthread_join, int, pthread_t thread, void **result)
{
    fiber_join((struct fiber *)thread); /* NOLINT(performance-no-int-to-ptr) */
    return 0;
}

REPLACE(core_count, unsigned, void)
{
    return 1;
}

REPLACE(stop_signal_wait, bool, uint64_t timeout)
{
    if (!here()->told_to_stop)
        fiber_wait(&here()->told_to_stop, timeout);
    return here()->told_to_stop;
}

/* This is where a thread can be preempted, just before it tells another of something. */
REPLACE(pthread_mutex_lock, int, pthread_mutex_t *mutex)
{
    if (here() != NULL && locks_held == 0 && strikes(world.weather.stall))
        fiber_sleep(spread(10 * MICROSECOND, world.weather.longest_delay));
    locks_held++;
    return 0;
}

REPLACE(pthread_mutex_unlock, int, pthread_mutex_t *mutex)
{
    locks_held--;
    return 0;
}

static int wait_unlocked(const pthread_cond_t *condition, uint64_t timeout)
{
    assert(locks_held == 1);
    locks_held = 0;
    fiber_wait(condition, timeout);
    locks_held = 1;
    return 0;
}

REPLACE(pthread_cond_wait, int, pthread_cond_t *condition, pthread_mutex_t *mutex)
{
    return wait_unlocked(condition, FOREVER);
}

REPLACE(pthread_cond_clockwait, int, pthread_cond_t *condition, pthread_mutex_t *mutex,
        clockid_t clock, const struct timespec *until)
{
    uint64_t now = machine_clock(here());
    return wait_unlocked(condition, MAX(nanoseconds(until), now) - now);
}

REPLACE(pthread_cond_signal, int, pthread_cond_t *condition)
{
    fiber_signal(here(), condition, false);
    return 0;
}

REPLACE(pthread_cond_broadcast, int, pthread_cond_t *condition)
{
    fiber_signal(here(), condition, true);
    return 0;
}

WATCH(sem_post, int, sem_t *semaphore)
{
    fiber_signal(here(), semaphore, false);
    return real_sem_post(semaphore);
}

REPLACE(sem_wait, int, sem_t *semaphore)
{
    while (sem_trywait(semaphore) != 0)
        fiber_wait(semaphore, FOREVER);
    return 0;
}

REPLACE(nanosleep, int, const struct timespec *duration, struct timespec *left)
{
    fiber_sleep(nanoseconds(duration));
    return 0;
}

WATCH(clock_gettime, int, clockid_t clock, struct timespec *time)
{
    const struct machine *machine = here();
    if (machine == NULL)
        return real_clock_gettime(clock, time);
    uint64_t now = clock == CLOCK_THREAD_CPUTIME_ID ? 0
                   : clock == CLOCK_REALTIME        ? machine->wall_offset + world.now
                                                    : machine_clock(machine);
    *time = (struct timespec){.tv_sec = (time_t)(now / SECOND), .tv_nsec = now % SECOND};
    return 0;
}
