/* Asking the storage nodes of a map which slots they have. */
#pragma once

#include "common/cluster/cluster.h"

/* One node's GetSlotsReply. */
struct slot_report {
    bool answered;
    bool is_new;
    uint64_t epoch;
    struct slot_set owned, released, receiving;
    struct error problem; /* Why it did not answer, or else why its moves wait, if they do. */
};

/* Waits up to two seconds. Returns a report for each of map->storages, to be released with free().
 */
struct slot_report *survey_slots(const struct cluster *map);

/* Finds what the nodes other than `self` own, and what they have released. Fails if there may be
 * more: one is silent, is new, or has a map of another epoch. */
bool survey_others(const struct cluster *map, const char *self, struct slot_set *owned,
                   struct slot_set *released, struct error *error);
