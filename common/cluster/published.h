/* A cluster's keys in etcd. /sacache/NAME/map has the text of a cluster file, and
 * /sacache/NAME/nodes/NODE the address of each node that is running. */
#pragma once

#include "common/cluster/cluster.h"
#include "common/etcd/etcd.h"

/* Release these with free(). */
char *published_map_key(const struct cluster *local);
char *published_node_key(const struct cluster *local, const char *node);

/* Reads the map, as if it were the file that `local` came from. Fails with NO_SUCH_KEY if there is
 * none, and with INVALID if it is malformed; `revision` is set in both cases too. */
struct cluster *published_map(struct etcd *etcd, const struct cluster *local, int64_t *revision,
                              struct error *error);
