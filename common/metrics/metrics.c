#include "common/metrics/metrics.h"

const struct metric cache_metric_table[] = {CACHE_METRICS(METRIC_ROW){0}};
const struct metric storage_metric_table[] = {STORAGE_METRICS(METRIC_ROW){0}};

void cache_metrics_add(struct cache_metrics *total, const struct cache_metrics *part)
{
#define ADD(name, kind, help) total->name += part->name;
    CACHE_METRICS(ADD)
}
