/* Counts that decay without being visited. A clock runs in half-lives, and a count is stored as its
 * "heat": its logarithm plus the clock. Heats stay in order as time passes, and stay valid when the
 * half-life changes.
 *
 * The logarithm is a float's bit pattern, which is exact at powers of two and linear in between.
 * It has an exact inverse, so its error, at most 6%, does not build up. */
#pragma once

#include <stdint.h>
#include <string.h>
#include <sys/param.h>

#define OCTAVE (1LL << 23)
#define DECAY_BITS_OF_ONE (127 * OCTAVE)
#define DECAY_FRACTION_BITS 24

/* A count stops growing at 2^24, where adding one no longer changes a float. */
#define DECAY_COUNT_OCTAVES 24

/* A heat in 32 bits is known to 1/4096 of an octave, for half a million half-lives. */
#define DECAY_NOTE_UNIT (OCTAVE / 4096)

struct decay {
    int64_t now;
    uint64_t step, fraction; /* With DECAY_FRACTION_BITS more than `now`. */
};

/* `half_life` is in ticks. */
static inline void decay_set(struct decay *decay, double half_life)
{
    decay->step = (uint64_t)(int64_t)((double)(OCTAVE << DECAY_FRACTION_BITS) / half_life);
}

static inline void decay_tick(struct decay *decay)
{
    decay->fraction += decay->step;
    decay->now += (int64_t)(decay->fraction >> DECAY_FRACTION_BITS);
    decay->fraction &= (1U << DECAY_FRACTION_BITS) - 1;
}

/* `count` is above 0. */
static inline int64_t decay_heat(const struct decay *decay, float count)
{
    int32_t bits;
    memcpy(&bits, &count, sizeof bits);
    return bits - DECAY_BITS_OF_ONE + decay->now;
}

/* Never 0. */
static inline float decay_count(const struct decay *decay, int64_t heat)
{
    int32_t bits = (int32_t)(MAX(heat - decay->now, -60 * OCTAVE) + DECAY_BITS_OF_ONE);
    float count;
    memcpy(&count, &bits, sizeof count);
    return count;
}

static inline uint32_t decay_note(int64_t heat)
{
    return (uint32_t)((uint64_t)heat / DECAY_NOTE_UNIT);
}

/* Returns 0 for a note so old that it has wrapped around. */
static inline float decay_recall(const struct decay *decay, uint32_t note)
{
    int64_t log = (int32_t)(note - decay_note(decay->now)) * DECAY_NOTE_UNIT;
    return log <= DECAY_COUNT_OCTAVES * OCTAVE ? decay_count(decay, decay->now + log) : 0;
}
