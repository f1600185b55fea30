/* The main thread's part of a phase: progress, signals and the time limit. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "agent/bench/driver.h"
#include "common/base/thread.h"

#define POLL (20 * MILLISECOND)
#define TERMINAL_INTERVAL (200 * MILLISECOND)
#define LOG_INTERVAL (5 * SECOND)

static void show(const struct phase *phase, uint64_t done, uint64_t elapsed, bool terminal,
                 bool last)
{
    double part = phase->duration > 0 ? (double)elapsed / (double)phase->duration
                                      : (double)done / (double)MAX(phase->end - phase->first, 1);
    fprintf(stderr, "%s%s: %3.0f%%, %" PRIu64 " in %s%s", terminal ? "\r\033[K" : "", phase->title,
            100 * MIN(part, 1), done, DURATION_TEXT(elapsed), terminal && !last ? "" : "\n");
}

bool drive(struct driver *drivers, size_t count, struct phase *phase, struct tally *total)
{
    pthread_t *threads = xcalloc(count, sizeof *threads);
    phase->next = phase->first;
    for (size_t i = 0; i < count; i++) {
        drivers[i].phase = phase;
        drivers[i].finished = false;
        threads[i] = thread_start("bench", driver_run, &drivers[i]);
    }

    bool terminal = isatty(STDERR_FILENO), interrupted = false;
    uint64_t began = clock_now(), shown = began;
    for (size_t finished = 0; finished < count;) {
        if (drivers[finished].finished) {
            finished++;
            continue;
        }
        interrupted |= stop_signal_wait(POLL);
        uint64_t now = clock_now(), next = phase->next;
        if (interrupted || (phase->duration > 0 && now - began >= phase->duration))
            phase->cut_short = true;
        if (now - shown >= (terminal ? TERMINAL_INTERVAL : LOG_INTERVAL)) {
            show(phase, MIN(next, phase->end) - phase->first, now - began, terminal, false);
            shown = now;
        }
    }

    *total = (struct tally){0};
    for (size_t i = 0; i < count; i++) {
        pthread_join(threads[i], NULL);
        tally_add(total, &drivers[i].tally);
    }
    free(threads);
    show(phase, total->requests, total->ended - total->began, terminal, true);
    return !interrupted;
}
