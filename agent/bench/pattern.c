#include "agent/bench/pattern.h"

#include "common/base/alloc.h"
#include "common/base/random.h"
#include "common/object/object.h"

/* Few enough that the pattern stays in the processor's cache. */
#define PLACES (256 * KIB)

static uint8_t pattern[PLACES + BLOCK_SIZE];

void pattern_init(void)
{
    struct rng rng = {0};
    for (size_t i = 0; i < sizeof pattern; i++)
        pattern[i] = (uint8_t)rng_next(&rng);
}

struct span pattern_at(uint64_t id, uint32_t generation, uint64_t offset, uint64_t limit)
{
    size_t place = (mix64(id + offset / BLOCK_SIZE) + generation) % PLACES;
    return span_of(pattern + place + offset % BLOCK_SIZE,
                   MIN(limit, BLOCK_SIZE - offset % BLOCK_SIZE));
}

bool pattern_matches(uint64_t id, uint32_t generation, uint64_t offset, const struct payload *data)
{
    for (size_t i = 0; i < data->count; i++) {
        for (struct span got = payload_span(data, i); got.len > 0;) {
            struct span expected = pattern_at(id, generation, offset, got.len);
            if (!span_starts_with(got, expected))
                return false;
            got = span_of(got.data + expected.len, got.len - expected.len);
            offset += expected.len;
        }
    }
    return true;
}
