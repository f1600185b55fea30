#include "common/metrics/stats.h"

#include "common/base/clock.h"

Pb__Stats *stats_new(struct arena *arena, const struct node_identity *node,
                     const struct metric *table, const void *values)
{
    Pb__Stats *stats = arena_alloc(arena, sizeof *stats);
    pb__stats__init(stats);
    stats->name = (char *)node->name;
    stats->role = (char *)node->role;
    stats->cluster = (char *)node->cluster->name;
    stats->version = SACACHE_VERSION;
    stats->epoch = node->epoch;
    stats->uptime_seconds = (double)(clock_now() - node->started) / SECOND;

    while (table[stats->n_metrics].name != NULL)
        stats->n_metrics++;
    stats->metrics = arena_alloc(arena, stats->n_metrics * sizeof *stats->metrics);
    for (size_t i = 0; i < stats->n_metrics; i++) {
        Pb__Stats__MetricsEntry *entry = stats->metrics[i] = arena_alloc(arena, sizeof *entry);
        pb__stats__metrics_entry__init(entry);
        entry->key = (char *)table[i].name;
        memcpy(&entry->value, (const char *)values + i * sizeof(double), sizeof(double));
    }
    return stats;
}
