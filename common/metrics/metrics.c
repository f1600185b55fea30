#include "common/metrics/metrics.h"

const struct metric cache_metric_table[] = {CACHE_METRICS(METRIC_ROW){0}};
const struct metric storage_metric_table[] = {STORAGE_METRICS(METRIC_ROW){0}};
