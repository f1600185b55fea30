#include "storagenode/store/receipt.h"

/* Keys begin with the end of the period in which they were written. Old receipts are then the start
 * of the table, and need no index, while a search tries only a few periods. */
#define PERIOD_MS (5 * MINUTE_MS)

static struct span receipt_key(struct fields *key, uint64_t period_end_ms, struct write_name name)
{
    key->len = 0;
    add_number(key, period_end_ms, 8);
    add_owner(key, name.owner);
    add_number(key, name.op, 1);
    add_bytes(key, name.id);
    return fields_span(key);
}

static enum lookup replay(struct txn *txn, struct span value, Pb__StoreReply *reply)
{
    reply->code = (Pb__Code)take_number(&value, 1);
    if (value.len > 0 && (reply->written = txn_unpack(txn, &pb__entry__descriptor, value)) == NULL)
        return LOOKUP_FAILED;
    return LOOKUP_FOUND;
}

enum lookup receipt_find(struct txn *txn, struct write_name name, Pb__StoreReply *reply)
{
    if (name.id.len == 0)
        return LOOKUP_MISSING;
    /* Each seek finds the receipt, or shows which period to try next. The periods are read from the
     * table, because the clock may have been set back. */
    for (uint64_t period = 0;;) {
        struct fields key;
        struct record record;
        enum lookup lookup =
            txn_seek(txn, TABLE_RECEIPTS, receipt_key(&key, period, name), 0, &record);
        if (lookup == LOOKUP_MISSING || txn->broken)
            return lookup;
        if (span_equal(record.key, fields_span(&key)))
            return lookup == LOOKUP_FOUND ? replay(txn, record.value, reply) : lookup;
        uint64_t next = take_number(&record.key, 8);
        if (next < period || next == UINT64_MAX)
            return LOOKUP_MISSING; /* Only damage gives these. */
        period = next > period ? next : period + 1;
    }
}

bool receipt_add(struct txn *txn, struct write_name name, Pb__Code code, const Pb__Entry *written)
{
    if (name.id.len == 0)
        return true;
    struct fields key, start = {0};
    struct span rest = NO_BYTES;
    add_number(&start, code, 1);
    if (written != NULL) {
        Pb__Entry unnamed = *written;
        unnamed.name = NO_BYTES;
        rest = arena_pack(txn->arena, &unnamed.base);
    }
    receipt_key(&key, (uint64_t)(txn->now_ms / PERIOD_MS + 1) * PERIOD_MS, name);
    return txn_put(txn, TABLE_RECEIPTS, fields_span(&key), fields_span(&start), rest);
}

enum lookup receipt_expire(struct txn *txn)
{
    struct record record;
    enum lookup lookup = txn_seek(txn, TABLE_RECEIPTS, NO_BYTES, 0, &record);
    if (lookup == LOOKUP_MISSING)
        return lookup;
    if (lookup == LOOKUP_FAILED)
        return txn_drop_damaged(txn, TABLE_RECEIPTS, record.key) ? LOOKUP_FOUND : LOOKUP_FAILED;
    struct span key = record.key;
    if ((int64_t)take_number(&key, 8) > txn->now_ms - RECEIPT_LIFE_MS)
        return LOOKUP_MISSING;
    return txn_delete_found(txn, TABLE_RECEIPTS, record.key) ? LOOKUP_FOUND : LOOKUP_FAILED;
}
