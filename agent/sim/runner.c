#include "agent/sim/runner.h"

#include <stdatomic.h>

#include "common/base/alloc.h"
#include "common/base/thread.h"

#define THREADS_MAX 256

struct run {
    struct model **models;
    size_t model_count;
    _Atomic size_t next_model;
    const struct model_run *requests;
};

struct reader {
    struct workload *workload;
    struct topology *topology;
    enum workload_result result;
    uint64_t position;
    size_t limit;
    struct policy_request *unsorted;
    uint16_t *nodes;
};

static void *work(void *argument)
{
    struct run *run = argument;
    for (size_t i; (i = run->next_model++) < run->model_count;)
        model_run(run->models[i], run->requests);
    return NULL;
}

static void read_run(struct reader *reader, struct model_run *run, struct error *error)
{
    size_t node_count = reader->topology->cluster->cache_count;
    memset(run->starts, 0, (node_count + 1) * sizeof *run->starts);
    for (run->length = 0; run->length < reader->limit && reader->result == WORKLOAD_REQUEST;) {
        struct workload_request request;
        reader->result = reader->workload->next(reader->workload, &request, error);
        if (reader->result != WORKLOAD_REQUEST)
            break;
        /* An empty object takes a byte, or there would be no end to how many fit. */
        struct policy_request *next = &reader->unsorted[run->length];
        *next = (struct policy_request){request.id, MAX(request.size, 1), request.size};
        size_t node = topology_route(reader->topology, next);
        reader->nodes[run->length++] = (uint16_t)node;
        run->starts[node]++;
    }

    /* A stable counting sort by node. */
    for (size_t node = 1; node <= node_count; node++)
        run->starts[node] += run->starts[node - 1];
    for (size_t i = run->length; i-- > 0;) {
        size_t place = --run->starts[reader->nodes[i]];
        run->requests[place] = reader->unsorted[i];
        run->positions[place] = reader->position + i;
    }
    reader->position += run->length;
}

/* The next run is read and routed while the models work on this one. */
bool sim_run(struct workload *workload, struct topology *topology, struct model **models,
             size_t count, size_t run_length, struct error *error)
{
    struct reader reader = {.workload = workload,
                            .topology = topology,
                            .result = WORKLOAD_REQUEST,
                            .limit = run_length,
                            .unsorted = xcalloc(run_length, sizeof *reader.unsorted),
                            .nodes = xcalloc(run_length, sizeof *reader.nodes)};
    struct model_run runs[2];
    for (size_t i = 0; i < 2; i++)
        runs[i] = (struct model_run){
            .requests = xcalloc(run_length, sizeof(struct policy_request)),
            .positions = xcalloc(run_length, sizeof(uint64_t)),
            .starts = xcalloc(topology->cluster->cache_count + 1, sizeof(size_t))};
    size_t cores = core_count(), thread_count = MIN(MIN(cores, count), THREADS_MAX);
    read_run(&reader, &runs[0], error);
    for (size_t turn = 0; runs[turn].length > 0 && reader.result != WORKLOAD_FAILED; turn ^= 1) {
        struct run run = {models, count, 0, &runs[turn]};
        pthread_t threads[THREADS_MAX];
        for (size_t i = 0; i < thread_count; i++)
            threads[i] = thread_start("sim", work, &run);
        read_run(&reader, &runs[turn ^ 1], error);
        for (size_t i = 0; i < thread_count; i++)
            pthread_join(threads[i], NULL);
    }
    for (size_t i = 0; i < 2; i++) {
        free(runs[i].requests);
        free(runs[i].positions);
        free(runs[i].starts);
    }
    free(reader.unsorted);
    free(reader.nodes);
    return reader.result != WORKLOAD_FAILED;
}
