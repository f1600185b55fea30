/* What the two ways of running a loop share. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "common/loop/loop.h"

struct loop {
    grpc_completion_queue *queue;
    /* gRPC's C core has no way to post to a queue, but an empty batch on any call completes at
     * once. This call exists only for that. */
    grpc_channel *nowhere;
    grpc_call *idle_call;
    struct task mail_arrived;
    atomic_bool stopping;

    /* The loop's own thread. */
    bool running; /* In loop_run(), which keeps `now` fresh. */
    uint64_t now;
    size_t holds;
    struct list deferred;
    struct timer **heap; /* From index 1. */
    size_t timer_count, heap_capacity;

    /* Under `lock`. */
    pthread_mutex_t lock;
    struct list mail;
    bool woken; /* The mail will be read without another wake-up. */
    void (*wake)(void *context);
    void *wake_context;
};

/* Makes the completion queue return `tag`. */
void loop_complete(struct loop *loop, struct task *tag);

/* Sets how other threads wake the loop; NULL for through its completion queue. */
void loop_set_wake(struct loop *loop, void (*wake)(void *context), void *context);

void loop_run_mail(struct loop *loop);
void loop_run_deferred(struct loop *loop);
void loop_run_timers(struct loop *loop);

/* When the first timer is due, or UINT64_MAX. */
uint64_t loop_next_due(const struct loop *loop);
