/* sacache-storagenode */
#include "common/base/log.h"
#include "common/base/thread.h"
#include "common/node/launch.h"
#include "storagenode/backup.h"
#include "storagenode/claim.h"
#include "storagenode/node.h"

#define CLAIM_INTERVAL (50 * MILLISECOND)
#define CLAIM_WARNING_INTERVAL (5 * SECOND)

static const struct cli cli = {
    .name = "sacache-storagenode",
    .summary = "Run a storage node of the cluster, until SIGINT or SIGTERM.",
    .details = "Its address and folder come from the cluster file.\n",
    .examples = "sacache-storagenode --cluster cluster.yaml --name storage-0\n"
                "sacache-storagenode --name storage-0 --emulate-disk 10ms,200MB/s\n"
                "sacache-storagenode --name storage-0 --backup /mnt/backups/monday\n",
};

struct options {
    struct medium emulate_disk;
    struct backup_options backup;
};

static const struct setting flags[] = {
    {.name = "emulate-disk",
     .type = SETTING_MEDIUM,
     .value = "SEEK,RATE",
     .help = "Queue reads behind a modelled disk, such as 10ms,200MB/s"},
    {0},
};

/* Returns false if a signal came first. */
static bool await_first_slots(const struct cluster *cluster, size_t self, struct slot_set *slots)
{
    uint64_t warn_at = clock_now() + SECOND;
    struct error error;
    while (!claim_slots(cluster, self, slots, &error)) {
        if (clock_now() >= warn_at) {
            log_warn("a new store must reach every storage node once; waiting for %s",
                     error.message);
            warn_at = clock_now() + CLAIM_WARNING_INTERVAL;
        }
        if (stop_signal_wait(CLAIM_INTERVAL))
            return false;
    }
    return true;
}

static void warn_of_mismatch(const struct cluster *cluster, size_t self,
                             const struct slot_set *slots)
{
    size_t misplaced = 0;
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++)
        misplaced += slot_set_has(slots, slot) != (cluster->slot_owner[slot] == self);
    if (misplaced > 0)
        log_warn("the cluster file and this store disagree about %zu slots, whose keys cannot be "
                 "reached: the file must name the storage nodes that the cluster began with",
                 misplaced);
}

static bool serve(struct storage_node *node, size_t self, struct error *error)
{
    const struct cluster *cluster = node->identity.cluster;
    struct slot_set slots;
    if (!store_slots(node->store, &slots)) {
        if (!await_first_slots(cluster, self, &slots))
            return true;
        if (!store_set_slots(node->store, &slots, error))
            return false;
    }
    warn_of_mismatch(cluster, self, &slots);
    storage_node_serve(node, &slots);
    log_info("serving on %s from %s", cluster->storages[self].listen, cluster->storages[self].dir);
    stop_signal_wait(UINT64_MAX);
    return true;
}

static bool run(const struct launch *launch, struct error *error)
{
    const struct cluster *cluster = launch->cluster;
    size_t self = 0;
    while (self < cluster->storage_count && strcmp(cluster->storages[self].name, launch->name) != 0)
        self++;
    if (self == cluster->storage_count)
        return FAIL(error, INVALID, "the cluster file has no storage node named '%s'",
                    PRINTABLE(span_text(launch->name)));
    struct storage_node_config config = cluster->storages[self];
    const struct options *options = launch->flags;
    if (backup_tasks(&options->backup) > 1)
        cli_usage_error(&cli, "give only one of --backup, --restore, --verify and --verify-backup");
    if (backup_tasks(&options->backup) > 0)
        return backup_run(&options->backup, cluster, launch->name, error);
    if (options->emulate_disk.bytes_per_second > 0)
        config.emulate_disk = options->emulate_disk;

    struct storage_node *node = storage_node_start(cluster, &config, error);
    if (node == NULL)
        return false;
    bool served = serve(node, self, error);
    storage_node_stop(node);
    return served;
}

int main(int argc, char **argv)
{
    struct options options = {0};
    return launch_node(&cli,
                       (struct cli_group[]){{flags, &options}, {backup_flags, &options.backup}},
                       run, argc, argv);
}
