#include "agent/up/children.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"
#include "common/base/log.h"

#define STOP_TIMEOUT (30 * SECOND)
#define STOP_POLL_US 2000

static char *path_beside_us(const char *program)
{
    char *self = realpath("/proc/self/exe", NULL);
    char *path = self ? xasprintf("%.*s%s", (int)(strrchr(self, '/') + 1 - self), self, program)
                      : xstrdup(program);
    free(self);
    return path;
}

static char *pid_path(const struct children *children, const struct child *child)
{
    return xasprintf("%s/%s.pid", children->dir, child->name);
}

static bool write_pid(const struct children *children, const struct child *child,
                      struct error *error)
{
    char *path = pid_path(children, child);
    FILE *file = fopen(path, "we");
    bool written = file != NULL && fprintf(file, "%d\n", child->pid) > 0;
    written = (file != NULL && fclose(file) == 0 && written) ||
              FAIL(error, INTERNAL, "cannot write %s: %s", path, strerror(errno));
    free(path);
    return written;
}

bool children_start(struct children *children, const char *name, const char *const *argv,
                    struct error *error)
{
    char *path = path_beside_us(argv[0]);
    pid_t parent = getpid(), pid = access(path, X_OK) == 0 ? fork() : -1;
    if (pid == 0) {
        /* A group of its own keeps Ctrl-C from it, so that we choose the order of stopping. */
        sigset_t none;
        sigemptyset(&none);
        setpgid(0, 0);
        signal(SIGINT, SIG_DFL);
        sigprocmask(SIG_SETMASK, &none, NULL);
        if (prctl(PR_SET_PDEATHSIG, SIGTERM) == 0 && getppid() == parent)
            execv(path, (char *const *)argv);
        _exit(127);
    }
    if (pid < 0)
        error_set(error, PB__CODE__INTERNAL, "cannot run %s: %s", path, strerror(errno));
    free(path);
    if (pid < 0)
        return false;
    children->all = xrealloc(children->all, (children->count + 1) * sizeof *children->all);
    children->all[children->count] = (struct child){xstrdup(name), pid};
    return write_pid(children, &children->all[children->count++], error);
}

static bool has_ended(const struct children *children, struct child *child, int *status,
                      struct error *how)
{
    if (child->pid == 0 || waitpid(child->pid, status, WNOHANG) != child->pid)
        return false;
    if (WIFSIGNALED(*status))
        error_set(how, PB__CODE__UNAVAILABLE, "%s died: %s", child->name,
                  strsignal(WTERMSIG(*status)));
    else
        error_set(how, PB__CODE__UNAVAILABLE, "%s exited with status %d", child->name,
                  WEXITSTATUS(*status));
    char *path = pid_path(children, child);
    unlink(path);
    free(path);
    child->pid = 0;
    return true;
}

bool children_reap(struct children *children, struct error *error)
{
    for (size_t i = 0; i < children->count; i++) {
        int status;
        if (has_ended(children, &children->all[i], &status, error))
            return true;
    }
    return false;
}

bool children_stop(struct children *children)
{
    bool clean = true;
    for (size_t i = children->count; i-- > 0;) {
        struct child *child = &children->all[i];
        uint64_t deadline = clock_now() + STOP_TIMEOUT;
        int status = 0;
        struct error how;
        if (child->pid != 0) {
            kill(child->pid, SIGTERM);
            kill(child->pid, SIGCONT);
        }
        while (child->pid != 0 && !has_ended(children, child, &status, &how)) {
            if (clock_now() > deadline)
                kill(child->pid, SIGKILL);
            usleep(STOP_POLL_US);
        }
        if (status != 0 && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM)) {
            log_error("%s", how.message);
            clean = false;
        }
        free(child->name);
    }
    free(children->all);
    return clean;
}
