#include "common/base/alloc.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#ifdef SACACHE_JEMALLOC
#include <jemalloc/jemalloc.h>

/* Freed network buffers merge into large runs. By default jemalloc will not split a run that is 64
 * times the size of a request, and returns those over 8 MiB to the kernel at once, so every block
 * that arrived would be copied into fresh pages, at a fault each. */
const char *malloc_conf = "lg_extent_max_active_fit:30,oversize_threshold:0";
#endif

static void *checked(void *memory)
{
    if (memory == NULL) {
        fputs("out of memory\n", stderr);
        abort();
    }
    return memory;
}

void *xmalloc(size_t size)
{
    return checked(malloc(MAX(size, 1)));
}

void *xcalloc(size_t count, size_t size)
{
    return checked(calloc(MAX(count, 1), MAX(size, 1)));
}

void *xrealloc(void *memory, size_t size)
{
    return checked(realloc(memory, MAX(size, 1)));
}

void *xmemdup(const void *memory, size_t size)
{
    void *copy = xmalloc(size);
    return size > 0 ? memcpy(copy, memory, size) : copy;
}

char *xstrdup(const char *text)
{
    return checked(strdup(text));
}

char *xasprintf(const char *format, ...)
{
    char *text;
    va_list args;
    va_start(args, format);
    int length = vasprintf(&text, format, args);
    va_end(args);
    return checked(length < 0 ? NULL : text);
}

size_t alloc_footprint(size_t size)
{
#ifdef SACACHE_JEMALLOC
    return nallocx(MAX(size, 1), 0);
#else
    return (size + 15) & ~(size_t)15;
#endif
}
