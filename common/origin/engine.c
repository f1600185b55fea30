#include <assert.h>

#include "common/base/thread.h"
#include "common/origin/internal.h"

#define TICK_MS 5
#define IDLE_CONNECTIONS_MAX 256L

struct watched_socket {
    uv_poll_t poll;
    struct origins *origins;
    curl_socket_t fd;
};

static void act(struct origins *origins, curl_socket_t fd, int events)
{
    int count;
    curl.multi_socket_action(origins->multi, fd, events, &count);
    for (CURLMsg *message; (message = curl.multi_info_read(origins->multi, &count)) != NULL;) {
        char *transfer = NULL;
        curl.easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer);
        schedule_ended((struct transfer *)transfer, message->data.result);
    }
}

/* On an error, libcurl finds the cause by trying the socket. */
static void on_ready(uv_poll_t *handle, int status, int events)
{
    struct watched_socket *watched = handle->data;
    act(watched->origins, watched->fd,
        (status < 0 || events & UV_READABLE ? CURL_CSELECT_IN : 0) |
            (status < 0 || events & UV_WRITABLE ? CURL_CSELECT_OUT : 0));
}

static void free_watched(uv_handle_t *handle)
{
    free(handle->data);
}

static int watch_socket(CURL *easy, curl_socket_t fd, int what, void *context, void *assigned)
{
    (void)easy;
    struct origins *origins = context;
    struct watched_socket *watched = assigned;
    if (what == CURL_POLL_REMOVE) {
        if (watched != NULL)
            uv_close((uv_handle_t *)&watched->poll, free_watched);
        return 0;
    }
    if (watched == NULL) {
        watched = xmalloc(sizeof *watched);
        *watched = (struct watched_socket){.poll.data = watched, .origins = origins, .fd = fd};
        if (uv_poll_init_socket(&origins->uv, &watched->poll, fd) != 0) {
            free(watched);
            return 0; /* The transfer will time out. A failure here would end all the others. */
        }
        curl.multi_assign(origins->multi, fd, watched);
    }
    uv_poll_start(&watched->poll,
                  (what & CURL_POLL_IN ? UV_READABLE : 0) |
                      (what & CURL_POLL_OUT ? UV_WRITABLE : 0),
                  on_ready);
    return 0;
}

static void on_curl_timer(uv_timer_t *handle)
{
    act(handle->data, CURL_SOCKET_TIMEOUT, 0);
}

/* libuv would run a timer of 0 that is set from its own callback without polling in between. */
static int set_curl_timer(CURLM *multi, long milliseconds, void *context)
{
    (void)multi;
    struct origins *origins = context;
    if (milliseconds < 0)
        uv_timer_stop(&origins->curl_timer);
    else
        uv_timer_start(&origins->curl_timer, on_curl_timer, (uint64_t)MAX(milliseconds, 1), 0);
    return 0;
}

static void on_tick(uv_timer_t *handle)
{
    if (!schedule_tick(handle->data))
        uv_timer_stop(handle);
}

static void close_handle(uv_handle_t *handle, void *unused)
{
    (void)unused;
    if (!uv_is_closing(handle))
        uv_close(handle, handle->type == UV_POLL ? free_watched : NULL);
}

static void on_mail(uv_async_t *handle)
{
    struct origins *origins = handle->data;
    struct list mail;
    list_init(&mail);
    pthread_mutex_lock(&origins->lock);
    list_splice(&mail, &origins->mail);
    bool stopping = origins->stopping;
    pthread_mutex_unlock(&origins->lock);

    for (struct list *link; (link = list_shift(&mail)) != NULL;)
        schedule_add(CONTAINER_OF(link, struct exchange, task.link));
    if (stopping) {
        schedule_abort(origins);
        curl.multi_cleanup(origins->multi);
        uv_walk(&origins->uv, close_handle, NULL);
        return;
    }
    if (!uv_is_active((uv_handle_t *)&origins->tick))
        uv_timer_start(&origins->tick, on_tick, TICK_MS, TICK_MS);
    act(origins, CURL_SOCKET_TIMEOUT, 0);
}

static void *run(void *argument)
{
    uv_run(&((struct origins *)argument)->uv, UV_RUN_DEFAULT);
    return NULL;
}

void engine_start(struct origins *origins)
{
    pthread_mutex_init(&origins->lock, NULL);
    list_init(&origins->mail);
    list_init(&origins->running);
    random_bytes(&origins->rng, sizeof origins->rng);

    origins->multi = curl.multi_init();
    bool ready = origins->multi != NULL && uv_loop_init(&origins->uv) == 0 &&
                 uv_async_init(&origins->uv, &origins->wake, on_mail) == 0;
    assert(ready);
    uv_timer_init(&origins->uv, &origins->curl_timer);
    uv_timer_init(&origins->uv, &origins->tick);
    origins->wake.data = origins->curl_timer.data = origins->tick.data = origins;
    curl.multi_setopt(origins->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl.multi_setopt(origins->multi, CURLMOPT_SOCKETDATA, origins);
    curl.multi_setopt(origins->multi, CURLMOPT_TIMERFUNCTION, set_curl_timer);
    curl.multi_setopt(origins->multi, CURLMOPT_TIMERDATA, origins);
    curl.multi_setopt(origins->multi, CURLMOPT_MAXCONNECTS, IDLE_CONNECTIONS_MAX);
    origins->thread = thread_start("origin", run, origins);
}

void engine_submit(struct origins *origins, struct exchange *exchange)
{
    pthread_mutex_lock(&origins->lock);
    list_append(&origins->mail, &exchange->task.link);
    pthread_mutex_unlock(&origins->lock);
    uv_async_send(&origins->wake);
}

void engine_stop(struct origins *origins)
{
    pthread_mutex_lock(&origins->lock);
    origins->stopping = true;
    uv_async_send(&origins->wake);
    pthread_mutex_unlock(&origins->lock);
    pthread_join(origins->thread, NULL);
    uv_loop_close(&origins->uv);
    pthread_mutex_destroy(&origins->lock);
}
