#include "storagenode/restore.h"

#include <stdio.h>

#include "common/base/log.h"
#include "common/cluster/survey.h"
#include "storagenode/move/ledger.h"
#include "storagenode/store/transfer.h"

/* The answers are not of one moment, so a single survey could miss a slot that is moving. */
#define SURVEYS 2

/* Adds the others' slots to `theirs`. Fails if there may be more. */
static bool ask_others(const struct cluster *map, const char *self, struct slot_set *theirs,
                       struct error *error)
{
    struct slot_report *reports = survey_slots(map);
    bool complete = true;
    for (size_t i = 0; i < map->storage_count; i++) {
        const struct slot_report *report = &reports[i];
        if (strcmp(map->storages[i].name, self) == 0)
            continue;
        slot_set_unite(theirs, &report->owned);
        slot_set_unite(theirs, &report->released);
        const char *doubt = !report->answered             ? "does not answer"
                            : report->is_new              ? "has a new store"
                            : report->epoch != map->epoch ? "has a map of another epoch"
                                                          : NULL;
        if (doubt != NULL)
            complete = FAIL(error, UNAVAILABLE, "%s %s", map->storages[i].name, doubt);
    }
    free(reports);
    return complete;
}

bool restore_choose_slots(const struct cluster *map, const char *self, const struct slot_set *had,
                          struct slot_set *slots, struct error *error)
{
    struct slot_set theirs = {0}, share = cluster_share(map, self);
    bool complete = true;
    for (int i = 0; complete && i < SURVEYS; i++)
        complete = ask_others(map, self, &theirs, error);
    if (complete) {
        memset(slots, 0xff, sizeof *slots);
    } else if (memcmp(had, &share, sizeof share) == 0) {
        log_warn("%s, so it is taken to have none of this node's share", error->message);
        *slots = share;
    } else {
        error_prefix(error, "the backup and the map disagree about slots, so every other storage "
                            "node must say which it has");
        return false;
    }
    slot_set_subtract(slots, &theirs);
    return true;
}

static bool purge(struct store *store, const struct slot_set *slots, struct error *error)
{
    struct walk *walk = walk_new(WALK_PURGE, slots);
    bool good = true;
    while (good && slot_set_count(slots) > 0 && !walk_is_over(walk))
        good = store_purge(store, walk, error);
    walk_free(walk);
    return good;
}

static bool reset(struct store *store, struct ledger *ledger, const struct slot_set *slots,
                  struct arena *arena, struct error *error)
{
    struct slot_set whole = ledger_whole(ledger), empty = *slots, gone = whole;
    slot_set_subtract(&empty, &whole);
    slot_set_subtract(&gone, slots);
    ledger_reset(ledger, slots);
    /* The backup may have caught some of the empty ones half copied, or half purged. */
    if (!purge(store, &empty, error) ||
        !store_set_ledger(store, slots, ledger_pack(ledger, arena), error))
        return false;
    printf("%u slots: %u of them start empty, and %u more are now another node's\n",
           slot_set_count(slots), slot_set_count(&empty), slot_set_count(&gone));
    return true;
}

bool restore_set_slots(const struct store_config *config, const struct slot_set *slots,
                       struct error *error)
{
    struct store *store = store_open(config, error);
    if (store == NULL)
        return false;
    struct arena arena = {0};
    struct ledger ledger = {0};
    struct span packed;
    store_slots(store, &ledger.owned);
    bool good = store_ledger(store, &arena, &packed, error) &&
                ledger_unpack(&ledger, packed, error) &&
                reset(store, &ledger, slots, &arena, error);
    ledger_free(&ledger);
    arena_free(&arena);
    store_close(store);
    return good;
}
