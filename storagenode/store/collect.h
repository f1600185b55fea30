/* Collection ahead of its time, which writes bring about when they need the space. */
#pragma once

#include "storagenode/store/txn.h"

/* If `bytes` more do not fit, collects whatever it can until they do. Runs its own transactions. */
void collect_make_room(struct store *store, uint64_t bytes, int64_t now_ms);

/* If garbage has piled up, and writing `bytes` at a time would grow the file, collects enough of
 * the oldest to keep ahead of the writes. */
bool collect_keep_pace(struct txn *txn, uint64_t bytes);
