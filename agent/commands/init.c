/* sacache init */
#include <stdio.h>

#include "agent/commands/commands.h"
#include "agent/setup/authority.h"
#include "agent/setup/files.h"
#include "agent/setup/hosts.h"
#include "common/base/random.h"
#include "common/rpc/address.h"

/* A node's admin port is this far above its own. */
#define ADMIN_PORT_STEP 1000

enum role {
    CACHE,
    STORAGE,
    AGENT,
    ETCD,
    ROLE_COUNT,
};

static const struct {
    const char *name;
    unsigned port;
} roles[] = {{"cache", 7400}, {"storage", 7500}, {"agent", 9001}, {"etcd", 2379}};

struct options {
    const char *dir, *name, *hosts[ROLE_COUNT], *data_dir;
    uint64_t cache_size, days;
};

static const struct setting flags[] = {
    SETTING(options, "dir", TEXT, dir, "DIR", NULL, "Where to write"),
    SETTING(options, "name", TEXT, name, "NAME", "sacache", "The cluster's name"),
    SETTING(options, "cache-hosts", TEXT, hosts[CACHE], "HOSTS", NULL, "One for each cache node"),
    SETTING(options, "storage-hosts", TEXT, hosts[STORAGE], "HOSTS", NULL,
            "One for each storage node"),
    SETTING(options, "agent-hosts", TEXT, hosts[AGENT], "HOSTS", NULL,
            "Where agents will run; a port is the admin port"),
    SETTING(options, "etcd-hosts", TEXT, hosts[ETCD], "HOSTS", NULL,
            "Keep the map in the etcd on these"),
    SETTING(options, "cache-size", SIZE, cache_size, "SIZE", "1GiB", "Memory of each cache node",
            "4KiB"),
    SETTING(options, "data-dir", TEXT, data_dir, "DIR", "/var/lib/sacache",
            "Where storage hosts keep stores"),
    {0},
};

/* Nodes that share a host take consecutive ports. */
static bool assign_ports(struct host_list *list, enum role role, struct error *error)
{
    for (size_t i = 0; i < list->count; i++) {
        struct host *host = &list->items[i];
        unsigned next = roles[role].port;
        for (size_t j = 0; j < i; j++) {
            if (strcmp(list->items[j].name, host->name) == 0)
                next = MAX(next, list->items[j].port + 1);
        }
        host->port = host->port != 0 ? host->port : next;
        if (role < AGENT && host->port + ADMIN_PORT_STEP > UINT16_MAX)
            return FAIL(error, INVALID, "port %u leaves no room for an admin port %d above it",
                        host->port, ADMIN_PORT_STEP);
    }
    return true;
}

static void print_quoted(FILE *out, const char *text)
{
    for (; *text != '\0'; text++) {
        if ((unsigned char)*text < ' ' || *text == '"' || *text == '\\')
            fprintf(out, "\\x%02x", *text);
        else
            fputc(*text, out);
    }
}

static void print_nodes(FILE *out, const struct options *options, enum role role,
                        const struct host_list *list)
{
    fprintf(out, "%s-nodes:%s\n", roles[role].name, list->count == 0 ? " []" : "");
    for (size_t i = 0; i < list->count; i++) {
        const struct host *host = &list->items[i];
        fprintf(out, "  - name: %s-%zu\n    address: \"%s:%u\"\n", roles[role].name, i,
                host->bracketed, host->port);
        /* Debian resolves a machine's own name to 127.0.1.1, where no peer could reach it. */
        bool wildcard = !host_is_numeric(host->name) && strcmp(host->name, "localhost") != 0;
        if (wildcard)
            fprintf(out, "    listen: \"[::]:%u\"\n", host->port);
        fprintf(out, "    admin-listen: \"%s:%u\"\n", wildcard ? "[::]" : host->bracketed,
                host->port + ADMIN_PORT_STEP);
        if (role == CACHE) {
            fprintf(out, "    layer: %c\n", i % 2 == 0 ? 'a' : 'b');
        } else {
            fputs("    dir: \"", out);
            print_quoted(out, options->data_dir);
            fprintf(out, "/storage-%zu\"\n", i);
        }
    }
}

static struct span describe_cluster(const struct options *options, const struct host_list *lists)
{
    char *text;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    fputs("# The same on every host. Relative paths start at this file's folder.\nname: \"", out);
    print_quoted(out, options->name);
    fputs("\"\nepoch: 1\ntls:\n  ca: tls/ca.pem\n  cert: tls/cert.pem\n  key: tls/key.pem\n", out);
    for (size_t i = 0; i < lists[ETCD].count; i++)
        fprintf(out, "%s%s:%u%s", i == 0 ? "etcd: \"" : ",", lists[ETCD].items[i].bracketed,
                lists[ETCD].items[i].port, i + 1 == lists[ETCD].count ? "\"\n" : "");
    unsigned long long size = options->cache_size;
    fprintf(out, "cache-defaults:\n  size: %llu%s\n", size % MIB == 0 ? size / MIB : size,
            size % MIB == 0 ? "MiB" : "");
    print_nodes(out, options, CACHE, &lists[CACHE]);
    print_nodes(out, options, STORAGE, &lists[STORAGE]);
    fclose(out);
    return span_of(text, length);
}

static bool write_targets(const char *dir, const struct host_list *lists, struct error *error)
{
    char *text;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    fputs("# The admin ports, for Prometheus's file_sd_configs.\n- targets:\n", out);
    for (enum role role = 0; role <= AGENT; role++) {
        for (size_t i = 0; i < lists[role].count; i++)
            fprintf(out, "    - \"%s:%u\"\n", lists[role].items[i].bracketed,
                    lists[role].items[i].port + (role == AGENT ? 0 : ADMIN_PORT_STEP));
    }
    fclose(out);
    bool written = setup_write(dir, "targets.yaml", span_of(text, length), 0644, error);
    free(text);
    return written;
}

static bool write_credentials(const char *dir, struct error *error)
{
    unsigned long long words[4];
    random_bytes(words, sizeof words);
    char *text =
        xasprintf("SACACHE_ACCESS_KEY=SA%016llX\nSACACHE_SECRET_KEY=%016llx%016llx%016llx\n",
                  words[0], words[1], words[2], words[3]);
    bool written = setup_exists(dir, "agent.env") ||
                   setup_write(dir, "agent.env", span_text(text), 0600, error);
    free(text);
    return written;
}

static bool write_all(const struct options *options, const struct host_list *lists,
                      struct span text, struct error *error)
{
    const char *dir = options->dir;
    if (setup_exists(dir, "cluster.yaml"))
        return FAIL(
            error, INVALID,
            "%s already has a cluster.yaml: edit it, and run 'sacache certify' for new hosts",
            PRINTABLE(span_text(dir)));
    bool done = authority_create(dir, options->name, error) && write_credentials(dir, error) &&
                write_targets(dir, lists, error) &&
                authority_certify(dir, NULL, options->days, error) &&
                setup_write(dir, "cluster.yaml", text, 0644, error);
    for (enum role role = 0; role < ROLE_COUNT; role++) {
        for (size_t i = 0; done && i < lists[role].count; i++) {
            const char *host = lists[role].items[i].name;
            done = authority_certify(dir, host, options->days, error);
            if (done)
                printf("%s-%zu\t%s/hosts/%s\n", roles[role].name, i, dir, host);
        }
    }
    return done;
}

static int run(int argc, char **argv)
{
    const struct cli *cli = &init_command.cli;
    struct options options = {0};
    cli_parse(cli, (struct cli_group[]){{flags, &options}, {days_flag, &options.days}, {0}}, argc,
              argv);
    if (options.dir == NULL || options.dir[0] == '\0' || options.hosts[STORAGE] == NULL)
        cli_usage_error(cli, "--dir and --storage-hosts are required");
    static struct host_list lists[ROLE_COUNT];
    struct arena arena = {0};
    struct error error;
    for (enum role role = 0; role < ROLE_COUNT; role++) {
        if (!host_list_parse(options.hosts[role], &arena, &lists[role], &error) ||
            !assign_ports(&lists[role], role, &error))
            cli_usage_error(cli, "--%s-hosts: %s", roles[role].name, error.message);
    }
    struct span text = describe_cluster(&options, lists);
    struct cluster *cluster = cluster_parse(text, "the new cluster file", &error);
    bool done = cluster != NULL && write_all(&options, lists, text, &error);
    cluster_free(cluster);
    free(text.data);
    arena_free(&arena);
    return done ? EXIT_SUCCESS : cli_failure(cli, &error);
}

const struct command init_command = {
    {"sacache init", NULL, "Write a cluster file and its certificates from lists of hosts.",
     "HOSTS are names or addresses between commas, each with an optional port. It prints each\n"
     "node's name, and the folder to copy to /etc/sacache on its host.\n",
     "sacache init --dir prod --cache-hosts c1,c2 --storage-hosts s1,s2 --agent-hosts app1\n"
     "sacache init --dir lab --cache-hosts '[2001:db8::1]:7000' --storage-hosts 2001:db8::2\n",
     0, 0},
    run,
};
