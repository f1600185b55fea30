/* Fills: misses on their way to a storage node. Concurrent misses for a name share one fill, which
 * outlives whoever asked first. */
#pragma once

#include "cachenode/reader.h"

/* Joins a fill or starts one. Copies its arguments. */
void fill_request(struct upstream *upstream, const struct entry_name *name, uint32_t slot,
                  const struct ask *ask);

/* A reply came from the storage node. */
void fill_reply(struct upstream *upstream, const Pb__ReadReply *reply,
                const struct wire_item *item);

/* The key is about to change: drops its heads, and voids its fills. A void fill is not stored, and
 * no later reader joins it. */
void fill_invalidate(struct shard *shard, uint64_t hash_of_key);

/* Fails every fill of a storage node. */
void fill_fail_all(struct upstream *upstream, const struct error *error);

/* When the oldest fill of a storage node was sent, or UINT64_MAX. */
uint64_t fill_oldest(const struct upstream *upstream);
