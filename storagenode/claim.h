/* A new store's first slots. The map only says where a slot should be, so a new store takes one
 * only after every other storage node has said that it does not own it. A node that is added to the
 * file of a running cluster therefore answers with errors, and never with "no such key". */
#pragma once

#include "common/cluster/cluster.h"

/* Asks all the others once, and waits. If it fails, try again later. */
bool claim_slots(const struct cluster *cluster, size_t self, struct slot_set *slots,
                 struct error *error);
