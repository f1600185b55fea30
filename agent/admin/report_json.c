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

static json_t *describe_node(const struct node_view *node)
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
        json_array_append_new(nodes, describe_node(&list->nodes[i]));
    return json_pack("{so}", "nodes", nodes);
}
