#include "common/cluster/change.h"

#include <inttypes.h>

bool change_is_ordered(const struct cluster *now, const struct cluster *next, struct error *error)
{
    if (strcmp(now->name, next->name) != 0)
        return FAIL(error, INVALID, "the cluster is '%s', and its stores cannot become '%s'",
                    now->name, next->name);
    return next->epoch > now->epoch ||
           FAIL(error, INVALID, "a changed map needs an epoch above %" PRIu64 ", not %" PRIu64,
                now->epoch, next->epoch);
}

static bool may_leave(const char *name, const struct slot_report *report, uint32_t kept,
                      struct error *error)
{
    if (!report->answered)
        return kept == SLOT_COUNT ||
               FAIL(error, INVALID,
                    "removing storage node %s would strand data: it does not answer (%s), and the "
                    "others account for only %u of the %d slots",
                    name, report->problem.message, kept, SLOT_COUNT);
    struct slot_set held = report->owned;
    slot_set_unite(&held, &report->released);
    slot_set_unite(&held, &report->receiving);
    return slot_set_count(&held) == 0 ||
           FAIL(error, INVALID,
                "removing storage node %s would strand its %u slots: first mark it "
                "'draining: true', and wait with 'sacache moves --wait'",
                name, slot_set_count(&held));
}

static bool is_lost(const struct cluster *map, const char *name)
{
    for (size_t i = 0; i < map->lost_count; i++) {
        if (strcmp(map->lost[i], name) == 0)
            return true;
    }
    return false;
}

bool change_keeps_data(const struct cluster *now, const struct slot_report *now_reports,
                       const struct cluster *next, const struct slot_report *next_reports,
                       struct error *error)
{
    struct slot_set kept = {0};
    for (size_t i = 0; i < next->storage_count; i++)
        slot_set_unite(&kept, &next_reports[i].owned);
    for (size_t i = 0; i < now->storage_count; i++) {
        const char *name = now->storages[i].name;
        if (cluster_storage(next, name) == NULL &&
            (now_reports[i].answered || !is_lost(next, name)) &&
            !may_leave(name, &now_reports[i], slot_set_count(&kept), error))
            return false;
    }
    return true;
}

static bool moves_folder(const struct storage_node_config *node, const struct cluster *next,
                         const char *self)
{
    const struct storage_node_config *later = cluster_storage(next, node->name);
    return later != NULL && strcmp(later->dir, node->dir) != 0 &&
           (self == NULL || strcmp(self, node->name) == 0);
}

bool change_check(const struct cluster *now, const struct cluster *next, const char *self,
                  struct error *error)
{
    if (!change_is_ordered(now, next, error))
        return false;
    bool risky = false;
    for (size_t i = 0; i < now->storage_count; i++)
        risky |= cluster_storage(next, now->storages[i].name) == NULL ||
                 moves_folder(&now->storages[i], next, self);
    if (!risky)
        return true;
    struct slot_report *now_reports = survey_slots(now), *next_reports = survey_slots(next);
    bool safe = change_keeps_data(now, now_reports, next, next_reports, error);
    for (size_t i = 0; safe && i < now->storage_count; i++) {
        if (now_reports[i].answered && moves_folder(&now->storages[i], next, self))
            safe =
                FAIL(error, INVALID,
                     "a new 'dir' would strand the data of %s: first stop it, and move its folder",
                     now->storages[i].name);
    }
    free(now_reports);
    free(next_reports);
    return safe;
}
