#include "common/policy/tuning/tuner.h"

#include <assert.h>

#include "common/base/thread.h"

/* What idleness can save up, so that a few short searches need not wait for each other. */
#define SAVINGS_MAX ((int64_t)(20 * MILLISECOND))

struct tuner {
    pthread_t thread;
    pthread_mutex_t lock; /* Over the rest. */
    pthread_cond_t wake;
    struct list queue;
    struct tuner_job *running; /* Cleared by tuner_abandon(), which leaves the job to the thread. */
    bool stopping;
};

uint64_t tuner_budget_charge(struct tuner_budget *budget, uint64_t now, uint64_t spent)
{
    int64_t earned = (int64_t)((now - budget->updated) / TUNER_SHARE);
    int64_t ceiling = MAX(budget->credit, SAVINGS_MAX);
    budget->credit = MIN(budget->credit + earned, ceiling) - (int64_t)spent;
    budget->updated = now;
    return budget->credit < 0 ? (uint64_t)-budget->credit * TUNER_SHARE : 0;
}

static void run_next(struct tuner *tuner)
{
    struct tuner_job *job = CONTAINER_OF(list_shift(&tuner->queue), struct tuner_job, link);
    tuner->running = job;
    pthread_mutex_unlock(&tuner->lock);
    job->run(job);
    pthread_mutex_lock(&tuner->lock);
    if (tuner->running == NULL)
        job->release(job);
    tuner->running = NULL;
}

static void *tuner_main(void *argument)
{
    struct tuner *tuner = argument;
    struct tuner_budget budget = {.credit = TUNER_BURST, .updated = clock_read(CLOCK_MONOTONIC)};
    uint64_t charged = 0;
    pthread_mutex_lock(&tuner->lock);
    while (!tuner->stopping) {
        uint64_t now = clock_read(CLOCK_MONOTONIC), used = clock_read(CLOCK_THREAD_CPUTIME_ID);
        uint64_t until = now + tuner_budget_charge(&budget, now, used - charged);
        charged = used;
        if (list_empty(&tuner->queue)) {
            pthread_cond_wait(&tuner->wake, &tuner->lock);
        } else if (until > now) {
            /* The millisecond pays for waking up. */
            until += MILLISECOND;
            struct timespec deadline = {.tv_sec = until / SECOND, .tv_nsec = until % SECOND};
            pthread_cond_clockwait(&tuner->wake, &tuner->lock, CLOCK_MONOTONIC, &deadline);
        } else {
            run_next(tuner);
        }
    }
    pthread_mutex_unlock(&tuner->lock);
    return NULL;
}

struct tuner *tuner_start(void)
{
    struct tuner *tuner = xcalloc(1, sizeof *tuner);
    pthread_mutex_init(&tuner->lock, NULL);
    pthread_cond_init(&tuner->wake, NULL);
    list_init(&tuner->queue);
    tuner->thread = thread_start("tuner", tuner_main, tuner);
    return tuner;
}

void tuner_stop(struct tuner *tuner)
{
    pthread_mutex_lock(&tuner->lock);
    assert(list_empty(&tuner->queue));
    tuner->stopping = true;
    pthread_cond_signal(&tuner->wake);
    pthread_mutex_unlock(&tuner->lock);
    pthread_join(tuner->thread, NULL);
    pthread_cond_destroy(&tuner->wake);
    pthread_mutex_destroy(&tuner->lock);
    free(tuner);
}

void tuner_submit(struct tuner *tuner, struct tuner_job *job)
{
    pthread_mutex_lock(&tuner->lock);
    list_append(&tuner->queue, &job->link);
    pthread_cond_signal(&tuner->wake);
    pthread_mutex_unlock(&tuner->lock);
}

void tuner_abandon(struct tuner *tuner, struct tuner_job *job)
{
    pthread_mutex_lock(&tuner->lock);
    list_remove(&job->link);
    bool running = tuner->running == job;
    if (running)
        tuner->running = NULL;
    pthread_mutex_unlock(&tuner->lock);
    if (!running)
        job->release(job);
}
