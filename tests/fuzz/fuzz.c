#include "tests/fuzz/fuzz.h"

#include <stdio.h>
#include <xxhash.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_one(span_of(data, size));
    return 0;
}

void fuzz_fail(const char *file, int line, const char *condition)
{
    /* As a signal, this reaches libFuzzer, which saves the input. */
    printf("%s:%d: does not hold: %s\n", file, line, condition);
    fflush(stdout);
    abort();
}

struct rng fuzz_rng(struct span input)
{
    return (struct rng){XXH3_64bits(input.data, input.len)};
}

struct span fuzz_piece(struct rng *rng, struct span *rest)
{
    size_t size = 1 + rng_below(rng, rng_below(rng, 2) ? MIN(rest->len, 3) : rest->len);
    struct span piece = span_of(rest->data, size);
    *rest = span_of(rest->data + size, rest->len - size);
    return piece;
}

struct span fuzz_exact(struct arena *arena, struct span bytes)
{
    struct span copy = span_of(arena_alloc(arena, bytes.len), bytes.len);
    span_put(copy.data, bytes);
    return copy;
}

void fuzz_check_error(const struct error *error)
{
    REQUIRE(error->code != PB__CODE__OK && error->message[0] != '\0');
    for (const char *c = error->message; *c != '\0'; c++)
        REQUIRE((uint8_t)*c >= ' ' && *c != 0x7f);
}
