/* The main() of both node programs: flags, the cluster file, signals and gRPC. */
#pragma once

#include "common/cluster/cluster.h"
#include "common/options/cli.h"

struct launch {
    const struct cluster *cluster;
    const char *name;
    void *flags; /* The target of `own_flags`. */
};

/* `run` serves until stop_signal_wait() says so. `own_flags` may be {0}. Returns the exit status.
 */
int launch_node(const struct cli *cli, struct cli_group own_flags,
                bool (*run)(const struct launch *launch, struct error *error), int argc,
                char **argv);
