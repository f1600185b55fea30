#include "tests/unit/unit.h"

#include "common/base/random.h"
#include "common/base/thread.h"
#include "common/loop/loop_uv.h"
#include "common/rpc/unary.h"

#define TIMERS 200
#define POSTS 10000

static struct {
    struct loop *loop;
    struct loop_uv *attachment;
    size_t left;
    uint64_t last_due;
    struct task tasks[POSTS];
} run;

static void count_down(void)
{
    if (--run.left > 0)
        return;
    if (run.attachment != NULL)
        loop_uv_detach(run.attachment);
    else
        loop_stop(run.loop);
}

static void on_timer(struct timer *timer)
{
    assert_true(timer->due >= run.last_due);
    assert_true(clock_now() >= timer->due);
    run.last_due = timer->due;
    count_down();
}

static void on_task(struct task *task)
{
    assert_ptr_equal(task, &run.tasks[POSTS - run.left]);
    count_down();
}

static void *post_all(void *argument)
{
    for (size_t i = 0; i < POSTS; i++) {
        run.tasks[i] = (struct task){.run = on_task};
        loop_post(argument, &run.tasks[i]);
    }
    return NULL;
}

static void run_timers(void (*drive)(void))
{
    struct rng rng = {7};
    struct timer timers[TIMERS] = {0};
    uint64_t start = clock_now();
    for (size_t i = 0; i < 2 * TIMERS; i++) {
        timers[i % TIMERS].fire = on_timer;
        timer_start(run.loop, &timers[i % TIMERS], start + rng_below(&rng, 20 * MILLISECOND));
    }
    for (size_t i = 0; i < TIMERS; i += 2)
        timer_stop(run.loop, &timers[i]);
    run.left = TIMERS / 2;
    drive();
    assert_int_equal(run.left, 0);
}

static void run_posts(void (*drive)(void))
{
    run.left = POSTS;
    pthread_t poster = thread_start("poster", post_all, run.loop);
    drive();
    pthread_join(poster, NULL);
    assert_int_equal(run.left, 0);
}

static uv_loop_t uv;

static void drive_alone(void)
{
    loop_run(run.loop);
}

static void drive_in_libuv(void)
{
    uv_run(&uv, UV_RUN_DEFAULT);
}

static void with_each_driver(void (*story)(void (*drive)(void)))
{
    for (int in_libuv = 0; in_libuv < 2; in_libuv++) {
        uv_loop_init(&uv);
        run.loop = loop_new();
        run.attachment = in_libuv ? loop_uv_attach(run.loop, &uv) : NULL;
        run.last_due = 0;
        story(in_libuv ? drive_in_libuv : drive_alone);
        loop_free(run.loop);
        assert_int_equal(uv_loop_close(&uv), 0);
    }
}

TEST(timers_fire_in_order_and_never_early)
{
    with_each_driver(run_timers);
}

TEST(tasks_from_another_thread_run_in_order)
{
    with_each_driver(run_posts);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(timers_fire_in_order_and_never_early),
        cmocka_unit_test(tasks_from_another_thread_run_in_order),
    };
    rpc_init();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
