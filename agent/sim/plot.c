#include "agent/sim/plot.h"

#include <math.h>

#include "common/base/alloc.h"

#define PANEL_WIDTH 340
#define LEFT 58
#define TOP 34
#define WIDTH 256
#define HEIGHT 220
#define LEGEND_TOP (TOP + HEIGHT + 58)
#define LEGEND_LINE 18
#define LABEL_WIDTH 52

/* Okabe and Ito's colours, which colour-blind readers can tell apart. */
static const char *const colours[] = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                      "#e69f00", "#56b4e9", "#000000"};
static const char *const dashes[] = {"none", "6 3", "2 3"};

static const struct panel {
    const char *title;
    size_t field;
    double unit;
} panels[] = {
    {"Hit ratio", offsetof(struct model_result, hit_ratio), 1},
    {"Time saved", offsetof(struct model_result, time_saved), 1},
    {"Modelled bandwidth, MB/s", offsetof(struct model_result, bandwidth), 1e6},
};

static double value_of(const struct panel *panel, const struct model_result *result)
{
    return *(const double *)((const char *)result + panel->field) / panel->unit;
}

/* A round step that divides the range into at most five. */
static double tick_step(double range)
{
    double power = pow(10, floor(log10(range / 5)));
    return power * (range <= 5 * power    ? 1
                    : range <= 10 * power ? 2
                    : range <= 25 * power ? 5
                                          : 10);
}

static double x_of(const struct model_result *results, size_t sizes, size_t index)
{
    double first = log((double)results[0].cache_size),
           last = log((double)results[sizes - 1].cache_size);
    return last > first ? WIDTH * (log((double)results[index].cache_size) - first) / (last - first)
                        : WIDTH / 2.0;
}

static void open_series(FILE *out, size_t series)
{
    const char *colour = colours[series % ARRAY_LEN(colours)];
    fprintf(out, "<g stroke='%s' fill='%s' stroke-width='2' stroke-dasharray='%s'>", colour, colour,
            dashes[series / ARRAY_LEN(colours) % ARRAY_LEN(dashes)]);
}

static void write_axes(FILE *out, const struct model_result *results, size_t sizes, double step,
                       int ticks)
{
    for (int tick = 0; tick <= ticks; tick++) {
        double y = HEIGHT - (double)HEIGHT * tick / ticks;
        fprintf(out,
                "<path d='M0 %.1fh%d' stroke='#ddd'/><text x='-8' y='%.1f' "
                "text-anchor='end'>%g</text>\n",
                y, WIDTH, y + 4, step * tick);
    }
    double labelled = -INFINITY;
    for (size_t i = 0; i < sizes; i++) {
        double x = x_of(results, sizes, i);
        if (x - labelled < LABEL_WIDTH)
            continue;
        labelled = x;
        fprintf(out,
                "<path d='M%.1f %dv4' stroke='#888'/><text x='%.1f' y='%d' "
                "text-anchor='middle'>%s</text>\n",
                x, HEIGHT, x, HEIGHT + 18, SIZE_TEXT(results[i].cache_size));
    }
    fprintf(out, "<text x='%d' y='%d' text-anchor='middle'>Cache size</text>\n", WIDTH / 2,
            HEIGHT + 36);
}

static void write_panel(FILE *out, const struct panel *panel, const struct model_result *results,
                        size_t count, size_t sizes)
{
    double highest = 1e-6;
    for (size_t i = 0; i < count; i++)
        highest = fmax(highest, value_of(panel, &results[i]));
    double step = tick_step(highest), ticks = ceil(highest / step);
    fprintf(out, "<text y='-14' font-size='14' font-weight='bold'>%s</text>\n", panel->title);
    write_axes(out, results, sizes, step, (int)ticks);
    for (size_t series = 0; series < count / sizes; series++) {
        open_series(out, series);
        double last_x = 0, last_y = 0;
        for (size_t i = 0; i < sizes; i++) {
            double x = x_of(results, sizes, i);
            double y =
                HEIGHT * (1 - value_of(panel, &results[series * sizes + i]) / (step * ticks));
            if (i > 0)
                fprintf(out, "<path d='M%.1f %.1fL%.1f %.1f'/>", last_x, last_y, x, y);
            fprintf(out, "<circle cx='%.1f' cy='%.1f' r='3' stroke='none'/>", x, y);
            last_x = x;
            last_y = y;
        }
        fputs("</g>\n", out);
    }
}

void plot_write(FILE *out, const struct model_result *results, size_t count, size_t sizes)
{
    size_t width = ARRAY_LEN(panels) * PANEL_WIDTH,
           height = LEGEND_TOP + LEGEND_LINE * count / sizes;
    fprintf(
        out,
        "<svg xmlns='http://www.w3.org/2000/svg' width='%zu' height='%zu' viewBox='0 0 %zu %zu' "
        "font-family='sans-serif' font-size='11'>\n<rect width='100%%' height='100%%' "
        "fill='white'/>\n",
        width, height, width, height);
    for (size_t i = 0; i < ARRAY_LEN(panels); i++) {
        fprintf(out, "<g transform='translate(%zu %d)'>\n", LEFT + i * PANEL_WIDTH, TOP);
        write_panel(out, &panels[i], results, count, sizes);
        fputs("</g>\n", out);
    }
    for (size_t series = 0; series < count / sizes; series++) {
        size_t y = LEGEND_TOP + series * LEGEND_LINE;
        open_series(out, series);
        fprintf(out, "<path d='M%d %zuh28'/></g><text x='%d' y='%zu' font-size='12'>", LEFT, y,
                LEFT + 36, y + 4);
        for (const char *c = PRINTABLE(span_text(results[series * sizes].policy)); *c != '\0'; c++)
            fprintf(out, *c == '<' || *c == '>' || *c == '&' ? "&#%d;" : "%c", *c);
        fputs("</text>\n", out);
    }
    fputs("</svg>\n", out);
}
