#include "tests/simulation/platform/queue.h"

#include "tests/simulation/platform/fiber.h"
#include "tests/simulation/platform/replace.h"

struct grpc_completion_queue {
    struct machine *machine;
    struct list tasks;
    bool shut_down;
};

static void push(grpc_completion_queue *queue, struct task *task)
{
    if (!list_linked(&task->link))
        list_append(&queue->tasks, &task->link);
    fiber_signal(queue->machine, queue, false);
}

void queue_complete(struct loop *loop, struct task *task)
{
    push(loop_queue(loop), task);
}

REPLACE(grpc_completion_queue_create_for_next, grpc_completion_queue *, void *reserved)
{
    grpc_completion_queue *queue = xcalloc(1, sizeof *queue);
    queue->machine = here();
    list_init(&queue->tasks);
    return queue;
}

REPLACE(grpc_completion_queue_next, grpc_event, grpc_completion_queue *queue, gpr_timespec deadline,
        void *reserved)
{
    if (queue->shut_down)
        return (grpc_event){.type = GRPC_QUEUE_SHUTDOWN};
    if (list_empty(&queue->tasks) && deadline.tv_sec == INT64_MAX)
        fiber_wait(queue, FOREVER);
    else if (list_empty(&queue->tasks) && deadline.tv_sec >= 0) /* Timers fire a little late. */
        fiber_wait(queue, (uint64_t)deadline.tv_sec * SECOND + (uint64_t)deadline.tv_nsec +
                              below(MILLISECOND));
    struct list *link = list_shift(&queue->tasks);
    if (link == NULL)
        return (grpc_event){.type = GRPC_QUEUE_TIMEOUT};
    return (grpc_event){GRPC_OP_COMPLETE, true, CONTAINER_OF(link, struct task, link)};
}

REPLACE(grpc_completion_queue_shutdown, void, grpc_completion_queue *queue)
{
    queue->shut_down = true;
}

REPLACE(grpc_completion_queue_destroy, void, grpc_completion_queue *queue)
{
    free(queue);
}

/* The loop's one call serves only to wake it, so that call is the queue itself. */

REPLACE(grpc_lame_client_channel_create, grpc_channel *, const char *target, grpc_status_code code,
        const char *message)
{
    return NULL;
}

REPLACE(grpc_channel_create_call, grpc_call *, grpc_channel *channel, grpc_call *parent,
        uint32_t mask, grpc_completion_queue *queue, grpc_slice method, const grpc_slice *host,
        gpr_timespec deadline, void *reserved)
{
    return (grpc_call *)queue;
}

REPLACE(grpc_call_start_batch, grpc_call_error, grpc_call *call, const grpc_op *ops, size_t count,
        void *tag, void *reserved)
{
    push((grpc_completion_queue *)call, tag);
    return GRPC_CALL_OK;
}

REPLACE(grpc_call_unref, void, grpc_call *call)
{
}

REPLACE(grpc_channel_destroy, void, grpc_channel *channel)
{
}
