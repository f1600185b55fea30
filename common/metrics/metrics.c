#include "common/metrics/metrics.h"

const struct metric cache_metric_table[] = {CACHE_METRICS(METRIC_ROW){0}};
const struct metric storage_metric_table[] = {STORAGE_METRICS(METRIC_ROW){0}};

const char *metric_kind_name(enum metric_kind kind)
{
    return kind == METRIC_COUNTER ? "counter" : kind == METRIC_GAUGE ? "gauge" : "histogram";
}

void metrics_add(void *total, const void *part, size_t size)
{
    for (size_t i = 0; i < size / sizeof(double); i++)
        ((double *)total)[i] += ((const double *)part)[i];
}

void cache_metrics_add(struct cache_metrics *total, const struct cache_metrics *part)
{
    metrics_add(total, part, sizeof *total);
}
