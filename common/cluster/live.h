/* Where a process's maps come from: its cluster file, or the etcd that the file names. */
#pragma once

#include "common/cluster/cluster.h"

/* As cluster_load(), but gives the map in etcd if the file names one. Without an answer from there,
 * it warns and makes do with the file's own nodes. It calls rpc_init(), so block signals first. */
struct cluster *cluster_open(const char *path, struct error *error);

/* Starts a thread that watches etcd, or else reads the file again on SIGHUP. A map that is refused
 * is logged, and the last one stays. Call it once in a process, before anything that is to follow
 * (see follow.h) is made from `first`. `node` is the node that the process runs, or NULL. */
struct live_map *live_map_start(struct cluster *first, const char *node);

/* Once the node is listening: keeps it registered in etcd, if there is one, until the stop. */
void live_map_register(struct live_map *live);

/* Stop the followers first. */
void live_map_stop(struct live_map *live);
