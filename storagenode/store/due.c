#include "storagenode/store/due.h"

static struct span due_key(struct fields *key, enum due_kind kind, int64_t since_ms,
                           struct span subject)
{
    key->len = 0;
    add_number(key, kind, 1);
    add_number(key, (uint64_t)since_ms, 8);
    add_bytes(key, subject);
    return fields_span(key);
}

bool due_add(struct txn *txn, enum due_kind kind, int64_t since_ms, struct span subject)
{
    struct fields key;
    return txn_put(txn, TABLE_DUE, due_key(&key, kind, since_ms, subject), NO_BYTES, NO_BYTES);
}

bool due_remove(struct txn *txn, enum due_kind kind, int64_t since_ms, struct span subject)
{
    struct fields key;
    return txn_delete(txn, TABLE_DUE, due_key(&key, kind, since_ms, subject));
}

enum lookup due_first(struct txn *txn, enum due_kind kind, struct due *due)
{
    struct fields from;
    struct record record;
    enum lookup lookup;
    due_key(&from, kind, 0, NO_BYTES);
    while ((lookup = txn_seek(txn, TABLE_DUE, fields_span(&from), 1, &record)) == LOOKUP_FAILED) {
        if (!txn_drop_damaged(txn, TABLE_DUE, record.key))
            return LOOKUP_FAILED;
    }
    if (lookup == LOOKUP_FOUND) {
        due->kind = (enum due_kind)take_number(&record.key, 1);
        due->since_ms = (int64_t)take_number(&record.key, 8);
        due->subject.len = 0;
        add_bytes(&due->subject, record.key);
    }
    return lookup;
}

bool due_take(struct txn *txn, const struct due *due)
{
    struct fields key;
    due_key(&key, due->kind, due->since_ms, fields_span(&due->subject));
    return txn_delete_found(txn, TABLE_DUE, fields_span(&key));
}
