/* sacache stats */
#include <unistd.h>

#include "agent/admin/report.h"
#include "agent/commands/connection.h"
#include "common/base/thread.h"

struct options {
    bool watch, json;
    uint64_t interval, timeout;
};

static const struct setting flags[] = {
    SETTING(options, "watch", FLAG, watch, NULL, NULL, "Refresh until interrupted"),
    SETTING(options, "interval", DURATION, interval, "TIME", "1s", "Time between refreshes",
            "10ms"),
    SETTING(options, "json", FLAG, json, NULL, NULL,
            "Print JSON; with --watch, one line for each refresh"),
    SETTING(options, "timeout", DURATION, timeout, "TIME", "3s", "How long to wait for a node",
            "1ms", "5m"),
    {0},
};

static void print_once(const struct node_list *list, const struct options *options)
{
    if (options->json) {
        json_t *report = report_json(list);
        json_dumpf(report, stdout, JSON_REAL_PRECISION(10) | (options->watch ? 0 : JSON_INDENT(2)));
        json_decref(report);
        putchar('\n');
        return;
    }
    if (options->watch && isatty(STDOUT_FILENO))
        printf("\033[H\033[2JEvery %s; Ctrl-C stops.\n", DURATION_TEXT(options->interval));
    if (options->watch)
        putchar('\n');
    report_print(list, stdout);
}

static int run(int argc, char **argv)
{
    const struct cli *cli = &stats_command.cli;
    struct connection connection = {0};
    struct options options = {0};
    cli_parse(
        cli, (struct cli_group[]){{flags, &options}, {cluster_flag, &connection.cluster_path}, {0}},
        argc, argv);
    if (options.watch)
        stop_signal_block();
    connection_open(&connection, cli);
    struct node_list *list =
        node_list_new(connection.loop, connection.cluster, argv[0], &connection.error);
    connection.failed = list == NULL;
    if (list == NULL)
        return connection_close(&connection);

    /* Whole frames, so that the screen does not flicker. */
    static char buffer[1 << 16];
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    do {
        node_list_fetch(list, options.timeout);
        print_once(list, &options);
    } while (fflush(stdout) == 0 && options.watch && !stop_signal_wait(options.interval));

    bool any_up = options.watch;
    for (size_t i = 0; i < list->count; i++)
        any_up |= list->nodes[i].stats != NULL;
    if (!any_up)
        connection_note(&connection, &(struct error){PB__CODE__UNAVAILABLE, "no node answered"});
    node_list_free(list);
    return connection_close(&connection);
}

const struct command stats_command = {
    {"sacache stats", "[NAME]", "Show the nodes' counters, load and tuning.",
     "With a NAME it shows every metric of that node. It fails only if no node answers.\n",
     "sacache stats\nsacache stats --watch\nsacache stats cache-0 --json\n", 0, 1},
    run,
};
