#include "agent/sim/runner.h"

#include <stdatomic.h>

#include "common/base/alloc.h"
#include "common/base/thread.h"

#define THREADS_MAX 256

struct run {
    struct model **models;
    size_t model_count;
    _Atomic size_t next_model;
    const struct policy_request *requests;
    size_t length;
};

static void *work(void *argument)
{
    struct run *run = argument;
    for (size_t i; (i = run->next_model++) < run->model_count;)
        model_run(run->models[i], run->requests, run->length);
    return NULL;
}

static enum workload_result read_run(struct workload *workload, struct policy_request *requests,
                                     size_t limit, size_t *length, struct error *error)
{
    enum workload_result result = WORKLOAD_REQUEST;
    struct workload_request request;
    for (*length = 0; *length < limit; (*length)++) {
        result = workload->next(workload, &request, error);
        if (result != WORKLOAD_REQUEST)
            break;
        /* An empty object takes a byte, or there would be no end to how many fit. */
        requests[*length] = (struct policy_request){request.id, MAX(request.size, 1), request.size};
    }
    return result;
}

/* The next run is read while the models work on this one. */
bool sim_run(struct workload *workload, struct model **models, size_t count, size_t run_length,
             struct error *error)
{
    struct policy_request *buffers = xcalloc(2 * run_length, sizeof *buffers);
    size_t cores = core_count(), thread_count = MIN(MIN(cores, count), THREADS_MAX), length;
    enum workload_result result = read_run(workload, buffers, run_length, &length, error);
    for (size_t turn = 0; length > 0 && result != WORKLOAD_FAILED; turn ^= 1) {
        struct run run = {models, count, 0, buffers + turn * run_length, length};
        pthread_t threads[THREADS_MAX];
        for (size_t i = 0; i < thread_count; i++)
            threads[i] = thread_start("sim", work, &run);
        length = 0;
        if (result == WORKLOAD_REQUEST)
            result =
                read_run(workload, buffers + (turn ^ 1) * run_length, run_length, &length, error);
        for (size_t i = 0; i < thread_count; i++)
            pthread_join(threads[i], NULL);
    }
    free(buffers);
    return result != WORKLOAD_FAILED;
}
