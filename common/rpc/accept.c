#include "common/rpc/accept.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"
#include "common/base/log.h"

/* For the store, the origin, the admin port and the links to other nodes. */
#define DESCRIPTORS_KEPT 1024
#define WARNING_INTERVAL (10 * SECOND)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static size_t connections_max = SIZE_MAX;
static int spare = -1; /* Given up for a moment, to refuse a connection when no other is free. */
static uint64_t quiet_until;

int accept_plainly(int listener, struct sockaddr *address, socklen_t *size, int flags)
{
    return (int)syscall(SYS_accept4, listener, address, size, flags);
}

static void keep_spare(void)
{
    if (spare < 0)
        spare = open("/", O_PATH | O_CLOEXEC);
}

void accept_limit(size_t most)
{
    pthread_mutex_lock(&lock);
    connections_max = most;
    keep_spare();
    pthread_mutex_unlock(&lock);
}

static void warn_rarely(const char *cause)
{
    if (clock_now() < quiet_until)
        return;
    quiet_until = clock_now() + WARNING_INTERVAL;
    log_warn("the gRPC port cannot take a connection: %s", cause);
}

/* The lowest free descriptor is always the next, so its number says how many are in use. */
static bool has_room_for(int descriptor)
{
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    size_t possible = files.rlim_cur - MIN(DESCRIPTORS_KEPT, files.rlim_cur / 4);
    return (size_t)descriptor < MIN(connections_max, possible);
}

static bool refuse_with_spare(int listener)
{
    if (spare < 0)
        return false;
    close(spare);
    spare = -1;
    int descriptor = accept_plainly(listener, NULL, NULL, SOCK_CLOEXEC);
    if (descriptor >= 0)
        close(descriptor);
    keep_spare();
    return descriptor >= 0;
}

/* gRPC is woken only by a new arrival, so this leaves none waiting if it can help it. */
static int next_connection(int listener, struct sockaddr *address, socklen_t *size, int flags)
{
    keep_spare();
    for (;;) {
        int descriptor = accept_plainly(listener, address, size, flags);
        int cause = errno;
        if (descriptor >= 0 && has_room_for(descriptor))
            return descriptor;
        if (descriptor >= 0) {
            close(descriptor);
            warn_rarely("the limit on connections is reached");
        } else if (cause == EAGAIN || cause == EINVAL) { /* The latter once it is shut down. */
            return -1;
        } else if (cause != EINTR && cause != ECONNABORTED) {
            warn_rarely(strerror(cause));
            if (!refuse_with_spare(listener))
                return -1;
        }
    }
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
int accept4(int listener, __SOCKADDR_ARG address, socklen_t *restrict size, int flags)
{
    pthread_mutex_lock(&lock);
    int descriptor = next_connection(listener, address.__sockaddr__, size, flags);
    pthread_mutex_unlock(&lock);
    if (descriptor < 0)
        errno = EAGAIN;
    return descriptor;
}
