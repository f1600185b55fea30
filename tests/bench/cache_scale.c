/* Fills a cache node's cache with many small objects, and prints as JSON what each costs in
 * resident memory beyond its key, head and data, and the longest that one insertion took.
 *
 *     cache_scale [OBJECTS [POLICY]]
 *
 * The pause is CPU time, so that being descheduled does not count. */
#include <stdio.h>
#include <unistd.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"
#include "common/cache/cache.h"

#define DATA_SIZE 128
#define HEAD_SIZE 96
/* Reading the CPU clock is a system call, so insertions are timed in groups. */
#define GROUP 16

static double resident_bytes(void)
{
    char text[128] = "";
    FILE *file = fopen("/proc/self/statm", "r");
    if (file == NULL || fgets(text, sizeof text, file) == NULL)
        abort();
    fclose(file);
    return strtod(text + strcspn(text, " "), NULL) * (double)sysconf(_SC_PAGESIZE);
}

int main(int argc, char **argv)
{
    struct error error;
    uint64_t objects = 10000000;
    struct cache_metrics metrics = {0};
    struct policy_config config = {.spec = argc > 2 ? argv[2] : POLICY_DEFAULT};
    struct cache *cache = NULL;
    if ((argc < 2 || parse_count(argv[1], &objects, &error)) &&
        parse_medium(COST_DEFAULT_STORAGE, &config.cost.storage, &error) &&
        parse_medium(COST_DEFAULT_CACHE, &config.cost.cache, &error)) {
        config.capacity = objects * 512;
        config.tuner = tuner_start();
        cache = cache_new(&config, &metrics, &error);
    }
    if (cache == NULL) {
        fprintf(stderr, "%s\n", error.message);
        return EXIT_FAILURE;
    }

    static const uint8_t bytes[DATA_SIZE];
    struct payload data = payload_borrow(span_of(bytes, DATA_SIZE));
    struct content content = {
        .head = span_of(bytes, HEAD_SIZE), .data = &data, .size = DATA_SIZE, .storable = true};
    double before = resident_bytes(), own_bytes = 0;
    uint64_t longest = 0, last = clock_read(CLOCK_THREAD_CPUTIME_ID);
    for (uint64_t i = 0; i < objects; i++) {
        char key[32];
        snprintf(key, sizeof key, "object-%llu", (unsigned long long)i);
        struct entry_name name = {ENTRY_OBJECT, 0, span_text("bench"), span_text(key)};
        name.hash = key_hash(name.bucket, name.key);
        cache_offer(cache, &name, &content, DATA_SIZE);
        own_bytes += (double)(name.bucket.len + name.key.len + HEAD_SIZE + DATA_SIZE);
        if (i % GROUP == 0) {
            uint64_t now = clock_read(CLOCK_THREAD_CPUTIME_ID);
            longest = MAX(longest, now - last);
            last = now;
        }
    }
    printf("{\"objects\": %.0f, \"overhead_bytes\": %.1f, \"longest_pause_us\": %.0f}\n",
           metrics.blocks, (resident_bytes() - before - own_bytes) / metrics.blocks,
           (double)longest / MICROSECOND);
    cache_free(cache);
    tuner_stop(config.tuner);
    return EXIT_SUCCESS;
}
