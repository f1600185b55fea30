#include "storagenode/store/names.h"

/* Makes the key of the name's first piece, and takes that piece off. Returns true if more follow,
 * and the key is therefore a link. */
static bool next_piece(uint64_t node, struct span *name, struct fields *key)
{
    key->len = 0;
    add_number(key, node, NODE_SIZE);
    add_bytes(key, take_bytes(name, PIECE_SIZE));
    if (name->len > 0)
        add_number(key, 0, 1);
    return name->len > 0;
}

enum lookup names_get(struct txn *txn, struct names names, struct span name, struct span *value)
{
    for (;;) {
        struct fields key;
        bool is_link = next_piece(names.root, &name, &key);
        enum lookup lookup = txn_get(txn, names.table, fields_span(&key), value);
        if (lookup == LOOKUP_MISSING && !txn->writing &&
            !txn_confirm_missing(txn, names.table, fields_span(&key)))
            return LOOKUP_FAILED;
        if (lookup != LOOKUP_FOUND || !is_link)
            return lookup;
        names.root = take_number(value, NODE_SIZE);
    }
}

/* `found` holds the pieces above this node. */
static enum lookup seek_below(struct txn *txn, struct names names, struct span from,
                              struct name *found, struct span *value)
{
    struct fields key;
    size_t above = found->len;
    next_piece(names.root, &from, &key);
    for (;;) {
        struct record record;
        enum lookup lookup = txn_seek(txn, names.table, fields_span(&key), NODE_SIZE, &record);
        if (lookup == LOOKUP_MISSING)
            return lookup;
        struct span rest = record.key;
        take_bytes(&rest, NODE_SIZE);
        struct span piece = take_bytes(&rest, PIECE_SIZE);
        if (above + piece.len > KEY_MAX) {
            error_set(txn->error, PB__CODE__CORRUPT, "a stored name is too long");
            return LOOKUP_FAILED;
        }
        span_put(found->bytes + above, piece);
        found->len = above + piece.len;
        *value = record.value;
        if (lookup == LOOKUP_FAILED || record.key.len != LINK_SIZE)
            return lookup;

        struct names child = {names.table, take_number(&record.value, NODE_SIZE)};
        bool on_path = span_equal(record.key, fields_span(&key));
        lookup = seek_below(txn, child, on_path ? from : NO_BYTES, found, value);
        if (lookup != LOOKUP_MISSING)
            return lookup;
        fields_step_past(&key, record.key);
    }
}

enum lookup names_seek(struct txn *txn, struct names names, struct span from, struct name *found,
                       struct span *value)
{
    found->len = 0;
    return seek_below(txn, names, from, found, value);
}

bool names_put(struct txn *txn, struct names names, struct span name, struct span start,
               struct span rest)
{
    struct fields key;
    while (next_piece(names.root, &name, &key)) {
        struct span link;
        enum lookup lookup = txn_get(txn, names.table, fields_span(&key), &link);
        if (lookup == LOOKUP_FAILED)
            return false;
        if (lookup == LOOKUP_FOUND) {
            names.root = take_number(&link, NODE_SIZE);
            continue;
        }
        struct fields child = {0};
        names.root = ++txn->totals.last_id;
        add_number(&child, names.root, NODE_SIZE);
        if (!txn_put(txn, names.table, fields_span(&key), fields_span(&child), NO_BYTES))
            return false;
    }
    return txn_put(txn, names.table, fields_span(&key), start, rest);
}

bool names_delete(struct txn *txn, struct names names, struct span name)
{
    struct fields key;
    if (next_piece(names.root, &name, &key)) {
        struct span link;
        enum lookup lookup = txn_get(txn, names.table, fields_span(&key), &link);
        if (lookup != LOOKUP_FOUND)
            return lookup == LOOKUP_MISSING;
        struct names child = {names.table, take_number(&link, NODE_SIZE)};
        if (!names_delete(txn, child, name))
            return false;

        /* A link goes with its last name, or listings would have to step over empty nodes. */
        struct fields first = {0};
        struct record record;
        add_number(&first, child.root, NODE_SIZE);
        if (txn_seek(txn, names.table, fields_span(&first), NODE_SIZE, &record) != LOOKUP_MISSING)
            return !txn->broken;
    }
    return txn_delete(txn, names.table, fields_span(&key));
}
