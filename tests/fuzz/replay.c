/* Runs a fuzz target without libFuzzer: on each of the files, and then on mutations of them, which
 * are the same every time. */
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "common/options/config.h"
#include "tests/fuzz/fuzz.h"

static char doing[512];

static void on_abort(int signal)
{
    (void)signal;
    (void)!write(STDOUT_FILENO, doing, strlen(doing));
}

static void run(struct span bytes)
{
    uint8_t *copy = xmalloc(bytes.len);
    span_put(copy, bytes);
    LLVMFuzzerTestOneInput(copy, bytes.len);
    free(copy);
}

/* Replaces a few bytes with a random one, a telling number, a piece of `other`, or nothing. */
static void mutate(struct rng *rng, struct text *text, struct span other)
{
    static const char *const numbers[] = {"0", "-1", "4294967296", "18446744073709551615",
                                          "\xff\xff\xff\xff\xff\xff\xff\xff"};
    size_t at = rng_below(rng, text->len + 1), from = rng_below(rng, other.len + 1);
    uint8_t byte = (uint8_t)(rng_next(rng) >> (56 + rng_below(rng, 8)));
    size_t removed = rng_below(rng, 9);
    struct span added = {0};
    switch (rng_below(rng, 6)) {
    case 0:
        added = span_text(numbers[rng_below(rng, ARRAY_LEN(numbers))]);
        break;
    case 1:
        added = span_of(other.data + from, rng_below(rng, MIN(other.len - from, 64) + 1));
        break;
    case 2:
        removed = rng_below(rng, 4) > 0 ? removed : text->len;
        break;
    default:
        added = span_of(&byte, 1);
        removed = 1;
    }
    removed = MIN(removed, text->len - at);
    text_reserve(text, added.len);
    memmove(text->data + at + added.len, text->data + at + removed, text->len - at - removed);
    span_put(text->data + at, added);
    text->len += added.len - removed;
}

int main(int argc, char **argv)
{
    uint64_t mutations;
    struct error error;
    if (argc < 3 || !parse_count(argv[1], &mutations, &error)) {
        fprintf(stderr, "usage: %s MUTATIONS FILE...\n", argv[0]);
        return 2;
    }
    signal(SIGABRT, on_abort);
    char **paths = argv + 2;
    size_t count = (size_t)argc - 2;
    struct span *seeds = xcalloc(count, sizeof *seeds);
    for (size_t i = 0; i < count; i++) {
        snprintf(doing, sizeof doing, "The input was %s\n", paths[i]);
        REQUIRE(config_load_text(paths[i], &seeds[i], &error));
        run(seeds[i]);
    }
    struct text text = {0};
    for (size_t i = 0; i < mutations; i++) {
        struct rng rng = {mix64(i)};
        snprintf(doing, sizeof doing, "The input was mutation %zu, of %s\n", i, paths[i % count]);
        text.len = 0;
        text_add(&text, seeds[i % count]);
        for (uint64_t edits = 1 + rng_below(&rng, 3); edits > 0; edits--)
            mutate(&rng, &text, seeds[rng_below(&rng, count)]);
        run(text_span(&text));
    }
    text_free(&text);
    for (size_t i = 0; i < count; i++)
        free(seeds[i].data);
    free(seeds);
    return 0;
}
