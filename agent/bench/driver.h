/* Runs the phases of the benchmark, with a number of operations in flight on each of its threads.
 */
#pragma once

#include "agent/bench/script.h"
#include "agent/bench/tally.h"
#include "agent/client/client.h"

struct phase {
    enum {
        PHASE_STORE,
        PHASE_REPLAY,
        PHASE_REMOVE
    } kind;
    const char *title;
    /* Positions in the script's objects, or for a replay in its requests, which repeat. */
    uint64_t first, end;
    uint64_t duration; /* If not 0, it ends after this long. */
    double writes;     /* The fraction of a replay's requests that overwrite. */
    uint64_t errors_max;

    /* Shared by the threads. */
    _Atomic uint64_t next, errors;
    atomic_bool cut_short;
};

/* One thread's loop and client. */
struct driver {
    struct loop *loop;
    struct client *client;
    const struct script *script;
    struct span bucket;
    size_t concurrency;

    struct phase *phase;
    size_t busy;
    atomic_bool finished;
    struct tally tally;
};

/* Shows progress, and returns false if SIGINT or SIGTERM cut it short. */
bool drive(struct driver *drivers, size_t count, struct phase *phase, struct tally *total);

/* For drive(): the body of one thread. */
void *driver_run(void *driver);
