/* What the fuzz targets share. Each fuzz_*.c defines fuzz_one(), and gets its main() from libFuzzer
 * (see run.sh) or from replay.c. */
#pragma once

#include "common/base/error.h"
#include "common/base/random.h"
#include "common/http/text.h"

/* Must not change the input, and must do the same each time that it is given the same one. */
void fuzz_one(struct span input);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))
_Noreturn void fuzz_fail(const char *file, int line, const char *condition);

/* Random numbers that follow from the input. */
struct rng fuzz_rng(struct span input);

/* Takes the start of `rest`, as a network might deliver it: often tiny, and never empty. */
struct span fuzz_piece(struct rng *rng, struct span *rest);

/* A copy with nothing after it, so that a read past its end is caught. */
struct span fuzz_exact(struct arena *arena, struct span bytes);

/* A refusal must have a code, and say why on one line that is safe to print. */
void fuzz_check_error(const struct error *error);

/* Declares wrapped_NAME(), which the linker calls instead of NAME(); see WRAP in CMakeLists.txt. */
#define WRAP(name)                                         \
    __typeof__(name) real_##name __asm__("__real_" #name); \
    __typeof__(name) wrapped_##name __asm__("__wrap_" #name)
