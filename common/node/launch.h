/* The main() of both node programs: flags, the cluster file, signals and gRPC. */
#pragma once

#include "common/cluster/live.h"
#include "common/options/cli.h"

struct launch {
    const struct cluster *cluster;
    struct live_map *live;
    const char *name;
    void *flags; /* The target of `own_flags[0]`. */
};

/* `run` serves until stop_signal_wait() says so. Either group of flags may be {0}. Returns the exit
 * status.
 */
int launch_node(const struct cli *cli, const struct cli_group own_flags[2],
                bool (*run)(const struct launch *launch, struct error *error), int argc,
                char **argv);
