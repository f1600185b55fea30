/* The threads of the simulated processes. One runs at a time, in no time, until it waits. */
#pragma once

#include "tests/simulation/platform/world.h"

#define FOREVER UINT64_MAX

/* Takes back the stacks of the last schedule. */
void fibers_reset(void);

struct fiber *fiber_start(struct machine *machine, void *(*run)(void *argument), void *argument);
void fiber_join(const struct fiber *fiber);

/* The machine of the running fiber, or NULL between fibers. */
struct machine *here(void);

/* Waits until `address` is signalled on this machine, or for `timeout` by its clock. */
void fiber_wait(const void *address, uint64_t timeout);
void fiber_signal(struct machine *machine, const void *address, bool all);

static inline void fiber_sleep(uint64_t duration)
{
    fiber_wait(NULL, duration);
}

/* Ends the machine's fibers wherever they are. Not from one of them. */
void fibers_kill(struct machine *machine);
