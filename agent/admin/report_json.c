#include <math.h>

#include "agent/admin/report.h"

static json_t *number(double value)
{
    if (!isfinite(value))
        return json_null();
    return value == floor(value) && fabs(value) < 0x1p53 ? json_integer((json_int_t)value)
                                                         : json_real(value);
}

static json_t *describe_search(const Pb__Search *search)
{
    json_t *curve = json_array();
    for (size_t i = 0; i < search->n_curve; i++)
        json_array_append_new(curve, json_pack("{so so}", "value", number(search->curve[i]->value),
                                               "score", number(search->curve[i]->score)));
    return json_pack("{so? so so so so}", "parameter", json_string(search->parameter), "value",
                     number(search->value), "count", number((double)search->count), "seconds",
                     number(search->seconds), "curve", curve);
}

/* The bound of the bucket that holds the quantile. */
static json_t *quantile(const Pb__Histogram *histogram, double rank)
{
    for (size_t i = 0; rank > 0 && i < MIN(histogram->n_bounds, histogram->n_counts); i++) {
        rank -= histogram->counts[i];
        if (rank <= 0)
            return number(histogram->bounds[i]);
    }
    return json_null();
}

static json_t *describe_histogram(const Pb__Histogram *histogram)
{
    double count = histogram_count(histogram);
    return json_pack("{so so so so}", "count", number(count), "sum", number(histogram->sum), "p50",
                     quantile(histogram, 0.5 * count), "p99", quantile(histogram, 0.99 * count));
}

json_t *report_node_json(const struct node_view *node)
{
    const Pb__Stats *stats = node->stats;
    json_t *out = json_pack("{ss ss ss sb}", "name", node->name, "role", node->role, "address",
                            node->address, "up", stats != NULL);
    if (stats == NULL) {
        json_object_set_new(out, "error", json_string(node->error.message));
        return out;
    }
    json_object_set_new(out, "version", json_string(stats->version));
    json_object_set_new(out, "epoch", number((double)stats->epoch));
    json_object_set_new(out, "uptime_seconds", number(stats->uptime_seconds));
    for (size_t i = 0; i < stats->n_metrics; i++)
        json_object_set_new(out, stats->metrics[i]->key, number(stats->metrics[i]->value));
    for (size_t i = 0; i < stats->n_histograms; i++)
        json_object_set_new(out, stats->histograms[i]->name,
                            describe_histogram(stats->histograms[i]));
    if (stats->policy[0] == '\0')
        return out;
    json_t *searches = json_array();
    for (size_t i = 0; i < stats->n_searches; i++)
        json_array_append_new(searches, describe_search(stats->searches[i]));
    json_object_set_new(out, "policy", json_string(stats->policy));
    json_object_set_new(out, "searches", searches);
    return out;
}

json_t *report_json(const struct node_list *list)
{
    json_t *nodes = json_array();
    for (size_t i = 0; i < list->count; i++)
        json_array_append_new(nodes, report_node_json(&list->nodes[i]));
    return json_pack("{so}", "nodes", nodes);
}
