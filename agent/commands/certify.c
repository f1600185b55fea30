/* sacache certify */
#include <dirent.h>
#include <stdio.h>

#include "agent/commands/commands.h"
#include "agent/setup/authority.h"
#include "agent/setup/hosts.h"

static const struct setting flags[] = {
    {"dir", SETTING_TEXT, 0, "DIR", ".", "The folder that 'sacache init' wrote", NULL, NULL},
    {0},
};

static bool certify(const char *dir, const char *text, uint64_t days, struct error *error)
{
    struct arena arena = {0};
    struct host host;
    bool done = host_parse(span_text(text), &arena, &host, error) &&
                authority_certify(dir, host.name, days, error);
    if (done)
        printf("%s/hosts/%s\n", dir, host.name);
    arena_free(&arena);
    return done;
}

static bool renew_all(const char *dir, uint64_t days, struct error *error)
{
    char *path = xasprintf("%s/hosts", dir);
    struct dirent **entries = NULL;
    int count = scandir(path, &entries, NULL, alphasort);
    bool done = authority_certify(dir, NULL, days, error);
    for (int i = 0; i < count; i++) {
        if (done && entries[i]->d_name[0] != '.')
            done = certify(dir, entries[i]->d_name, days, error);
        free(entries[i]);
    }
    free(entries);
    free(path);
    return done;
}

static int run(int argc, char **argv)
{
    const struct cli *cli = &certify_command.cli;
    const char *dir = NULL;
    uint64_t days = 0;
    int count =
        cli_parse(cli, (struct cli_group[]){{flags, &dir}, {days_flag, &days}, {0}}, argc, argv);
    struct error error;
    bool done = count > 0 || renew_all(dir, days, &error);
    for (int i = 0; done && i < count; i++)
        done = certify(dir, argv[i], days, &error);
    return done ? EXIT_SUCCESS : cli_failure(cli, &error);
}

const struct command certify_command = {
    {"sacache certify", "[HOST...]", "Make certificates for new hosts, or renew them all.",
     "It prints each host's folder, which gets a new key and a copy of the cluster file.\n",
     "sacache certify --dir prod cache5.example.com\nsacache certify --dir prod --days 90\n", 0,
     CLUSTER_NODES_MAX},
    run,
};
