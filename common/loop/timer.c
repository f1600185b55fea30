/* The loop's timers, in a binary heap. */
#include "common/loop/internal.h"

static void place(struct loop *loop, struct timer *timer, size_t position)
{
    loop->heap[position] = timer;
    timer->position = position;
}

/* Moves a timer up or down from `position` to where it belongs. */
static void settle(struct loop *loop, struct timer *timer, size_t position)
{
    for (; position > 1 && loop->heap[position / 2]->due > timer->due; position /= 2)
        place(loop, loop->heap[position / 2], position);
    for (size_t child; (child = position * 2) <= loop->timer_count; position = child) {
        if (child < loop->timer_count && loop->heap[child + 1]->due < loop->heap[child]->due)
            child++;
        if (loop->heap[child]->due >= timer->due)
            break;
        place(loop, loop->heap[child], position);
    }
    place(loop, timer, position);
}

void timer_start(struct loop *loop, struct timer *timer, uint64_t due)
{
    timer->due = due;
    if (!timer_running(timer)) {
        timer->position = ++loop->timer_count;
        if (loop->timer_count >= loop->heap_capacity) {
            loop->heap_capacity = MAX(loop->heap_capacity * 2, 64);
            loop->heap = xrealloc(loop->heap, loop->heap_capacity * sizeof *loop->heap);
        }
    }
    settle(loop, timer, timer->position);
}

void timer_stop(struct loop *loop, struct timer *timer)
{
    if (!timer_running(timer))
        return;
    struct timer *last = loop->heap[loop->timer_count--];
    if (last != timer)
        settle(loop, last, timer->position);
    timer->position = 0;
}

uint64_t loop_next_due(const struct loop *loop)
{
    return loop->timer_count > 0 ? loop->heap[1]->due : UINT64_MAX;
}

void loop_run_timers(struct loop *loop)
{
    uint64_t now = loop_now(loop);
    /* Counted, so that a timer that restarts itself in the past cannot starve the network. */
    for (size_t turns = loop->timer_count; turns > 0 && loop_next_due(loop) <= now; turns--) {
        struct timer *timer = loop->heap[1];
        timer_stop(loop, timer);
        timer->fire(timer);
    }
}
