#include "common/base/random.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

void random_bytes(void *out, size_t size)
{
    /* getrandom() is never cut short up to 256 bytes. */
    static _Thread_local uint8_t pool[256];
    static _Thread_local size_t left;

    for (size_t i = 0; i < size; i++) {
        while (left == 0) {
            if (getrandom(pool, sizeof pool, 0) == (ssize_t)sizeof pool) {
                left = sizeof pool;
            } else if (errno != EINTR) {
                perror("getrandom");
                abort();
            }
        }
        ((uint8_t *)out)[i] = pool[--left];
    }
}
