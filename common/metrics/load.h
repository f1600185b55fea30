/* A node's load: work a second, averaged with weights that decay. A zeroed one is idle. */
#pragma once

#include <math.h>
#include <stdint.h>

#include "common/base/clock.h"

/* Moving this many bytes costs a node about as much as handling one request. */
#define LOAD_BYTES_PER_REQUEST 32768.0
#define LOAD_TIME_CONSTANT (500 * MILLISECOND)

struct load {
    double rate;
    uint64_t as_of;
};

/* The load that a burst of work adds. */
static inline double load_of(double requests, double bytes)
{
    return (requests + bytes / LOAD_BYTES_PER_REQUEST) * ((double)SECOND / LOAD_TIME_CONSTANT);
}

static inline double load_at(struct load *load, uint64_t now)
{
    if (now > load->as_of) {
        load->rate *= exp(-(double)(now - load->as_of) / LOAD_TIME_CONSTANT);
        load->as_of = now;
    }
    return load->rate;
}

static inline void load_add(struct load *load, double requests, double bytes, uint64_t now)
{
    load->rate = load_at(load, now) + load_of(requests, bytes);
}
