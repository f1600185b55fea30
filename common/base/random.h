/* Random numbers: seeded ones for policies, workloads and tests, and the kernel's for ids. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Scatters the bits of a number, one to one (the SplitMix64 finaliser). */
static inline uint64_t mix64(uint64_t x)
{
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
    return x ^ (x >> 31);
}

/* Any value is a good seed. */
struct rng {
    uint64_t state;
};

static inline uint64_t rng_next(struct rng *rng)
{
    return mix64(rng->state += 0x9e3779b97f4a7c15ULL);
}

/* In [0, bound). */
static inline uint64_t rng_below(struct rng *rng, uint64_t bound)
{
    return (uint64_t)(((unsigned __int128)rng_next(rng) * bound) >> 64);
}

/* In [0, 1). */
static inline double rng_unit(struct rng *rng)
{
    return (double)(rng_next(rng) >> 11) * 0x1p-53;
}

/* Unpredictable bytes. Any thread. */
void random_bytes(void *out, size_t size);
