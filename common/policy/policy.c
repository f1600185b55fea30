/* What all policies share: the residents, and the calls into the type. */
#include <assert.h>

#include "common/policy/tuning/tuning.h"

#define CAPACITY_MAX ((1ULL << ENTRY_SIZE_BITS) - 1)

/* A live node's largest block, with its key, metadata and overhead. */
#define BLOCK_ROOM (MIB + 16 * KIB)

struct policy *policy_instance(const struct policy_setup *setup, double sample_rate)
{
    struct policy *policy = xcalloc(1, setup->type->state_size);
    policy->setup = *setup;
    policy->rng.state = setup->seed;
    policy->sample_rate = sample_rate;
    index_init(&policy->index);
    setup->type->init(policy);
    if (setup->type->retune != NULL)
        setup->type->retune(policy);
    return policy;
}

struct policy *policy_new(const struct policy_config *config, struct error *error)
{
    struct policy_setup setup = {.capacity = MIN(config->capacity, CAPACITY_MAX),
                                 .cost = config->cost,
                                 .objective = config->objective,
                                 .seed = config->seed};
    if (!policy_parse(config->spec, &setup, error))
        return NULL;
    struct policy *policy = policy_instance(&setup, 1);
    policy->evicted = config->evicted;
    policy->context = config->context;
    if (setup.searches || config->tuner != NULL)
        policy->tuning = tuning_new(&setup, config->tuner);
    return policy;
}

void policy_free(struct policy *policy)
{
    if (policy == NULL)
        return;
    if (policy->tuning != NULL)
        tuning_free(policy->tuning);
    if (policy->setup.type->fini != NULL)
        policy->setup.type->fini(policy);
    index_free(&policy->index);
    free(policy);
}

struct entry *policy_insert(struct policy *policy, const struct policy_request *request,
                            void *value)
{
    size_t entry_size = policy->setup.type->entry_size;
    struct entry *entry = xmalloc(entry_size);
    *entry = (struct entry){.id = request->id, .value = value, .size = request->size};
    if (entry_size > sizeof *entry)
        memset(entry + 1, 0, entry_size - sizeof *entry);
    index_insert(&policy->index, entry);
    policy->used += request->size;
    return entry;
}

static void *drop(struct policy *policy, struct entry *entry)
{
    void *value = entry->value;
    policy->setup.type->unlink(policy, entry);
    index_remove(&policy->index, entry);
    policy->used -= entry->size;
    free(entry);
    return value;
}

void policy_evict(struct policy *policy, struct entry *entry)
{
    void *value = drop(policy, entry);
    if (policy->evicted != NULL)
        policy->evicted(policy->context, value);
}

bool policy_evict_one(struct policy *policy)
{
    if (policy->index.count == 0)
        return false;
    policy_evict(policy, policy->setup.type->victim(policy));
    return true;
}

void policy_make_room(struct policy *policy, uint64_t size)
{
    while (!policy_fits(policy, size))
        policy_evict(policy, policy->setup.type->victim(policy));
}

void *policy_peek(struct policy *policy, uint64_t id)
{
    struct entry *entry = index_find(&policy->index, id);
    return entry != NULL ? entry->value : NULL;
}

void policy_hit(struct policy *policy, const struct policy_request *request)
{
    struct entry *entry = index_find(&policy->index, request->id);
    assert(entry != NULL);
    policy->setup.type->hit(policy, entry, request);
    if (policy->tuning != NULL)
        tuning_count(policy, request, true);
}

static bool miss(struct policy *policy, const struct policy_request *request, void *value)
{
    if (request->size > policy->setup.capacity)
        value = NULL;
    else if (!policy_fits(policy, request->size))
        policy->filled = true;
    return policy->setup.type->miss(policy, request, value);
}

bool policy_miss(struct policy *policy, const struct policy_request *request, void *value)
{
    /* A retuned policy may evict, so this goes before the value can be a victim. */
    if (policy->tuning != NULL)
        tuning_count(policy, request, false);
    return miss(policy, request, value);
}

bool policy_replay(struct policy *policy, const struct policy_request *request)
{
    struct entry *entry = index_find(&policy->index, request->id);
    if (entry == NULL) {
        miss(policy, request, policy);
        return false;
    }
    policy->setup.type->hit(policy, entry, request);
    return true;
}

uint64_t policy_admit_limit(struct policy *policy, uint64_t id)
{
    const struct policy_setup *setup = &policy->setup;
    uint64_t room = setup->capacity - policy->used;
    if (room >= BLOCK_ROOM)
        return UINT64_MAX;
    uint64_t limit =
        setup->type->admit_limit != NULL ? setup->type->admit_limit(policy, id) : UINT64_MAX;
    if (setup->capacity < MIB)
        limit = MIN(limit, setup->capacity);
    return MAX(limit, room);
}

void *policy_remove(struct policy *policy, uint64_t id)
{
    struct entry *entry = index_find(&policy->index, id);
    return entry != NULL ? drop(policy, entry) : NULL;
}

bool policy_adopt(struct policy *policy, const struct policy_request *request, void *value)
{
    if (request->size > policy->setup.capacity - policy->used ||
        index_find(&policy->index, request->id) != NULL)
        return false;
    policy->setup.type->adopt(policy, policy_insert(policy, request, value), request);
    return true;
}

uint64_t policy_used(const struct policy *policy)
{
    return policy->used;
}

size_t policy_overhead(const struct policy *policy)
{
    const struct policy_type *type = policy->setup.type;
    return alloc_footprint(type->entry_size) + sizeof(struct entry *) + type->extra_overhead;
}
