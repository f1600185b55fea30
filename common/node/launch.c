#include "common/node/launch.h"

#include "common/base/log.h"
#include "common/base/thread.h"
#include "common/rpc/security.h"

static const struct setting name_flag[] = {
    {.name = "name",
     .type = SETTING_TEXT,
     .value = "NAME",
     .help = "Which node of the cluster to run"},
    {0},
};

static bool certificate_fits(const struct cluster *cluster, const char *name, struct error *error)
{
    const struct cache_node_config *cache = cluster_cache(cluster, name);
    const struct storage_node_config *storage = cluster_storage(cluster, name);
    const char *address = cache != NULL ? cache->address : storage ? storage->address : NULL;
    return address == NULL || security_serves(address, error);
}

int launch_node(const struct cli *cli, const struct cli_group own_flags[2],
                bool (*run)(const struct launch *launch, struct error *error), int argc,
                char **argv)
{
    const char *path = NULL;
    struct launch launch = {.flags = own_flags[0].target};
    struct cli_group groups[] = {{name_flag, &launch.name},
                                 {cluster_flag, &path},
                                 {insecure_flag, &security_insecure},
                                 own_flags[0],
                                 own_flags[1],
                                 {0}};
    cli_parse(cli, groups, argc, argv);
    if (launch.name == NULL)
        cli_usage_error(cli, "--name is required");

    struct error error;
    log_set_name(launch.name);
    stop_signal_block();
    struct cluster *cluster = cluster_open(path, &error);
    if (cluster == NULL)
        return cli_failure(cli, &error);
    launch.cluster = cluster;
    launch.live = live_map_start(cluster, launch.name);
    bool done = certificate_fits(cluster, launch.name, &error) && run(&launch, &error);
    live_map_stop(launch.live);
    cluster_free(cluster);
    return done ? EXIT_SUCCESS : cli_failure(cli, &error);
}
