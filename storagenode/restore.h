/* Which slots a store gets when it comes from a backup. Slots may have moved since, and a store
 * that still claimed them would bring their old objects back. */
#pragma once

#include "common/cluster/cluster.h"
#include "storagenode/store/store.h"

/* Asks the other storage nodes. If all can tell, the store gets every slot that none of them has.
 * If not, it fails unless the backup's slots, `had`, are exactly the node's share. */
bool restore_choose_slots(const struct cluster *map, const char *self, const struct slot_set *had,
                          struct slot_set *slots, struct error *error);

/* Makes the copy in config->dir own just these slots, with no transfer under way. */
bool restore_set_slots(const struct store_config *config, const struct slot_set *slots,
                       struct error *error);
