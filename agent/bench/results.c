#include "agent/bench/results.h"

#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>

#include "common/base/ratio.h"

#define BAR_WIDTH 40

/* A node that restarted counts from then, and one that is down counts nothing. */
static double growth(const struct node_list *before, const struct node_list *after, size_t node,
                     const char *metric)
{
    double from = node_metric(&before->nodes[node], metric),
           to = node_metric(&after->nodes[node], metric);
    return to >= from ? to - from : to;
}

static void print_json(const struct tally *tally, double seconds, const struct node_list *before,
                       const struct node_list *after)
{
    json_t *nodes = json_array();
    for (size_t i = 0; i < after->count; i++)
        json_array_append_new(
            nodes, json_pack("{ss ss sb sI sI}", "name", after->nodes[i].name, "role",
                             after->nodes[i].role, "up", after->nodes[i].stats != NULL, "requests",
                             (json_int_t)growth(before, after, i, "requests"), "bytes",
                             (json_int_t)growth(before, after, i, "bytes")));
    json_t *report =
        json_pack("{sI sI sI sI sf sf sf sf sf s{sf sf sf} so}", "requests",
                  (json_int_t)tally->requests, "writes", (json_int_t)tally->writes, "overwritten",
                  (json_int_t)tally->overwritten, "errors", (json_int_t)tally->errors, "seconds",
                  seconds, "requests_per_second", ratio((double)tally->requests, seconds),
                  "bytes_per_second", ratio((double)(tally->bytes + tally->written_bytes), seconds),
                  "hit_ratio", ratio((double)tally->hits, (double)tally->reads), "byte_hit_ratio",
                  ratio((double)tally->hit_bytes, (double)tally->bytes), "latency_us", "p50",
                  tally_percentile(tally, 0.5), "p99", tally_percentile(tally, 0.99), "p999",
                  tally_percentile(tally, 0.999), "nodes", nodes);
    json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(10));
    putchar('\n');
    json_decref(report);
}

static void print_loads(const char *role, const struct node_list *before,
                        const struct node_list *after)
{
    double most = 0, sum = 0, count = 0;
    int width = 0;
    for (size_t i = 0; i < after->count; i++) {
        width = MAX(width, (int)strlen(after->nodes[i].name));
        if (strcmp(after->nodes[i].role, role) == 0) {
            most = MAX(most, growth(before, after, i, "requests"));
            sum += growth(before, after, i, "requests");
            count++;
        }
    }
    if (count > 0)
        printf("\nRequests to each %s node (busiest / mean: %.2f)\n", role,
               ratio(most * count, sum));
    for (size_t i = 0; i < after->count; i++) {
        if (strcmp(after->nodes[i].role, role) != 0)
            continue;
        double requests = growth(before, after, i, "requests");
        printf("  %-*s %10.0f %10s  ", width, after->nodes[i].name, requests,
               SIZE_TEXT(growth(before, after, i, "bytes")));
        for (int cell = 0; cell + 0.5 < BAR_WIDTH * ratio(requests, most); cell++)
            fputs("█", stdout);
        puts(after->nodes[i].stats == NULL ? "DOWN" : "");
    }
}

void results_print(const struct tally *tally, const struct node_list *before,
                   const struct node_list *after, bool json)
{
    double seconds = (double)(tally->ended - tally->began) / SECOND;
    if (json) {
        print_json(tally, seconds, before, after);
        return;
    }
    printf("Requests    %" PRIu64 " in %s, with %" PRIu64 " writes and %" PRIu64 " errors\n",
           tally->requests, DURATION_TEXT(tally->ended - tally->began), tally->writes,
           tally->errors);
    if (tally->overwritten > 0)
        printf("            %" PRIu64 " reads ended early, as their object was overwritten\n",
               tally->overwritten);
    printf("Bandwidth   %s/s\n",
           SIZE_TEXT(ratio((double)(tally->bytes + tally->written_bytes), seconds)));
    printf("Rate        %.0f requests/s\n", ratio((double)tally->requests, seconds));
    printf("Latency     p50 %s, p99 %s, p99.9 %s\n",
           DURATION_TEXT(1000 * tally_percentile(tally, 0.5)),
           DURATION_TEXT(1000 * tally_percentile(tally, 0.99)),
           DURATION_TEXT(1000 * tally_percentile(tally, 0.999)));
    printf("Hit ratio   %.3f of reads, %.3f of bytes\n",
           ratio((double)tally->hits, (double)tally->reads),
           ratio((double)tally->hit_bytes, (double)tally->bytes));
    print_loads("cache", before, after);
    print_loads("storage", before, after);
}
