/* The services Node and Tuning. They run on the first shard's loop: with a thread of their own,
 * gRPC would often let that one read the sockets, and every hit would cross threads. */
#pragma once

#include "cachenode/node.h"

void admin_add_methods(struct cache_node *node);
