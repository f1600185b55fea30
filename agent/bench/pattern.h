/* The bytes of the benchmark's objects. Each block is a window into one random pattern, at a place
 * that depends on the object, its generation and the block. So checking is a memcmp, and yet a
 * wrong object, version or offset shows. */
#pragma once

#include "common/rpc/payload.h"

/* Call it once, before the others. */
void pattern_init(void);

/* The bytes from `offset` to the end of their block, or `limit` of them if that is fewer. */
struct span pattern_at(uint64_t id, uint32_t generation, uint64_t offset, uint64_t limit);

bool pattern_matches(uint64_t id, uint32_t generation, uint64_t offset, const struct payload *data);
