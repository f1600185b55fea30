#include <math.h>

#include "agent/admin/report.h"

#define CURVE_WIDTH 24

struct column {
    const char *title, *metric;
    int width;
};

static const struct column cache_columns[] = {
    {"HITS", "hits", 7},
    {"MISSES", "misses", 7},
    {"RECENT", "recent_hit_ratio", 6},
    {"SENT", "bytes", 9},
    {"ADMIT", "admissions", 7},
    {"REJECT", "rejections", 7},
    {"DIRECT", "direct_sends", 7},
    {"EVICT", "evictions", 7},
    {"MEMORY", "memory_bytes", 9},
    {"LIMIT", "memory_limit_bytes", 9},
    {"LOAD", "load", 7},
    {0},
};

static const struct column storage_columns[] = {
    {"READS", "requests", 7},      {"SENT", "bytes", 9},      {"DIRECT", "direct_sends", 7},
    {"WRITES", "writes", 7},       {"COMMITS", "commits", 7}, {"OBJECTS", "objects", 7},
    {"STORED", "stored_bytes", 9}, {"DISK", "disk_bytes", 9}, {"SLOTS", "slots", 5},
    {"ERRORS", "errors", 6},       {"LOAD", "load", 7},       {0},
};

static const struct column origin_columns[] = {
    {"ASKED", "origin_requests", 7},
    {"DRAWN", "origin_bytes", 9},
    {"WRITTEN", "origin_written_bytes", 9},
    {"RETRIES", "origin_retries", 7},
    {"HEDGES", "origin_hedges", 6},
    {"ERRORS", "origin_errors", 6},
    {"TIER", "origin_tier_bytes", 9},
    {"LIMIT", "origin_tier_limit_bytes", 9},
    {0},
};

static const char *format_metric(const char *name, double value, char out[UNIT_TEXT_MAX])
{
    if (strstr(name, "bytes") != NULL)
        return format_size(value, out);
    if (strstr(name, "ratio") != NULL)
        snprintf(out, UNIT_TEXT_MAX, "%.1f%%", 100 * value);
    else if (value >= 1e10)
        snprintf(out, UNIT_TEXT_MAX, "%.1fG", value / 1e9);
    else
        snprintf(out, UNIT_TEXT_MAX, value >= 1e7 ? "%.1fM" : "%.0f",
                 value >= 1e7 ? value / 1e6 : value);
    return out;
}

static void print_table(const struct node_list *list, const char *role, const char *title,
                        const struct column *columns, int name_width, FILE *out)
{
    bool has_title = false;
    for (const struct node_view *node = list->nodes; node < list->nodes + list->count; node++) {
        if (strcmp(node->role, role) != 0)
            continue;
        if (!has_title) {
            fprintf(out, "%s%-*s", node == list->nodes ? "" : "\n", name_width, title);
            for (const struct column *column = columns; column->title != NULL; column++)
                fprintf(out, " %*s", column->width, column->title);
            fputc('\n', out);
            has_title = true;
        }
        fprintf(out, "%-*s", name_width, node->name);
        if (node->stats == NULL)
            fprintf(out, " DOWN  %s: %s", node->address, node->error.message);
        for (const struct column *column = columns; node->stats && column->title; column++) {
            char text[UNIT_TEXT_MAX];
            fprintf(out, " %*s", column->width,
                    format_metric(column->metric, node_metric(node, column->metric), text));
        }
        fputc('\n', out);
    }
}

static const char *format_parameter(const Pb__Search *search, double value, char out[UNIT_TEXT_MAX])
{
    if (strcmp(search->parameter, "c") == 0)
        return format_size(value, out);
    snprintf(out, UNIT_TEXT_MAX, value >= 1000 ? "%.0f" : "%.3g", value);
    return out;
}

/* The scores from the least value tried to the greatest, evenly spaced in its logarithm. */
static void print_curve(const Pb__Search *search, FILE *out)
{
    static const char *const bars[] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    Pb__Search__Point **points = search->curve;
    double low = INFINITY, high = -INFINITY;
    for (size_t i = 0; i < search->n_curve; i++) {
        low = fmin(low, points[i]->score);
        high = fmax(high, points[i]->score);
    }
    double first = points[0]->value, last = points[search->n_curve - 1]->value;
    for (size_t column = 0, at = 0; column < CURVE_WIDTH; column++) {
        double along = (double)column / (CURVE_WIDTH - 1);
        double value =
            first > 0 ? first * pow(last / first, along) : first + along * (last - first);
        while (at + 1 < search->n_curve &&
               fabs(points[at + 1]->value - value) <= fabs(points[at]->value - value))
            at++;
        double height = high > low ? (points[at]->score - low) / (high - low) : 0;
        fputs(bars[(int)fmin(fmax(height * 8, 0), 7)], out);
    }
    char from[UNIT_TEXT_MAX], to[UNIT_TEXT_MAX];
    fprintf(out, " %s to %s", format_parameter(search, first, from),
            format_parameter(search, last, to));
}

static void print_tuning(const struct node_list *list, int name_width, FILE *out)
{
    bool has_title = false;
    for (const struct node_view *node = list->nodes; node < list->nodes + list->count; node++) {
        if (node->stats == NULL || node->stats->policy[0] == '\0')
            continue;
        if (!has_title)
            fprintf(out, "\n%-*s %-12s %-22s %9s  %s\n", name_width, "TUNING", "POLICY",
                    "PARAMETER", "SEARCH", "SCORE BY PARAMETER");
        has_title = true;
        for (size_t i = 0; i < MAX(node->stats->n_searches, 1); i++) {
            fprintf(out, "%-*s %-12s", name_width, i == 0 ? node->name : "",
                    i == 0 ? PRINTABLE(span_text(node->stats->policy)) : "");
            const Pb__Search *search =
                i < node->stats->n_searches ? node->stats->searches[i] : NULL;
            if (search != NULL) {
                char value[UNIT_TEXT_MAX], text[PRINTABLE_MAX + UNIT_TEXT_MAX + 4];
                snprintf(text, sizeof text, "%s = %s", PRINTABLE(span_text(search->parameter)),
                         format_parameter(search, search->value, value));
                fprintf(out, " %-22s %9s  ", text,
                        search->count > 0 ? DURATION_TEXT(search->seconds * SECOND) : "none yet");
            }
            if (search != NULL && search->n_curve > 1)
                print_curve(search, out);
            fputc('\n', out);
        }
    }
}

static double total_of(const struct node_list *list, const char *metric)
{
    double total = 0;
    for (size_t i = 0; i < list->count; i++)
        total += node_metric(&list->nodes[i], metric);
    return total;
}

static void print_origin(const struct node_list *list, int name_width, FILE *out)
{
    if (total_of(list, "origin_tier_limit_bytes") == 0)
        return;
    print_table(list, "storage", "ORIGIN", origin_columns, name_width, out);
    fprintf(out, "The origin was spared %.0f requests and %s.\n",
            total_of(list, "origin_spared_requests"),
            SIZE_TEXT(total_of(list, "origin_spared_bytes")));
}

static void print_every_metric(const Pb__Stats *stats, FILE *out)
{
    fprintf(out, "\nversion %s, epoch %llu, up %s\n", PRINTABLE(span_text(stats->version)),
            (unsigned long long)stats->epoch, DURATION_TEXT(stats->uptime_seconds * SECOND));
    for (size_t i = 0; i < stats->n_metrics; i++) {
        const Pb__Stats__MetricsEntry *metric = stats->metrics[i];
        char text[UNIT_TEXT_MAX];
        fprintf(out, "  %-28s %10s\n", PRINTABLE(span_text(metric->key)),
                format_metric(metric->key, metric->value, text));
    }
    for (size_t i = 0; i < stats->n_histograms; i++) {
        const Pb__Histogram *histogram = stats->histograms[i];
        double count = histogram_count(histogram);
        fprintf(out, "  %-28s %10s on average\n", PRINTABLE(span_text(histogram->name)),
                count > 0 ? DURATION_TEXT(histogram->sum / count * SECOND) : "-");
    }
}

void report_print(const struct node_list *list, FILE *out)
{
    int name_width = (int)strlen("STORAGE");
    for (size_t i = 0; i < list->count; i++)
        name_width = MAX(name_width, (int)strlen(list->nodes[i].name));
    print_table(list, "cache", "CACHE", cache_columns, name_width, out);
    print_table(list, "storage", "STORAGE", storage_columns, name_width, out);
    print_origin(list, name_width, out);
    print_tuning(list, name_width, out);
    if (list->count == 1 && list->nodes[0].stats != NULL)
        print_every_metric(list->nodes[0].stats, out);
}
