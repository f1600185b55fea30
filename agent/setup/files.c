#include "agent/setup/files.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/alloc.h"

static bool make_parents(char *path)
{
    for (char *slash = path; (slash = strchr(slash + 1, '/')) != NULL;) {
        *slash = '\0';
        bool made = mkdir(path, 0755) == 0 || errno == EEXIST;
        *slash = '/';
        if (!made)
            return false;
    }
    return true;
}

bool setup_write(const char *dir, const char *name, struct span text, mode_t mode,
                 struct error *error)
{
    char *path = xasprintf("%s/%s", dir, name), *temporary = xasprintf("%s.XXXXXX", path);
    int descriptor = make_parents(path) ? mkstemp(temporary) : -1;
    FILE *out = descriptor >= 0 ? fdopen(descriptor, "w") : NULL;
    bool written = out != NULL && fwrite(text.data, 1, text.len, out) == text.len &&
                   fflush(out) == 0 && fchmod(descriptor, mode) == 0 && fsync(descriptor) == 0 &&
                   rename(temporary, path) == 0;
    if (!written)
        error_set(error, PB__CODE__INTERNAL, "cannot write %s: %s", PRINTABLE(span_text(path)),
                  strerror(errno));
    if (out != NULL)
        fclose(out);
    if (out != NULL && !written)
        unlink(temporary);
    free(temporary);
    free(path);
    return written;
}

bool setup_exists(const char *dir, const char *name)
{
    char *path = xasprintf("%s/%s", dir, name);
    bool exists = access(path, F_OK) == 0;
    free(path);
    return exists;
}
