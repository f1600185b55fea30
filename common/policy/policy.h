/* Cache policies: which blocks to admit, and which to evict. One implementation serves the live
 * node, its shadow caches and the simulator. A policy does no I/O and reads no clock. It belongs to
 * one thread, and is also the cache's index: it keeps a pointer for each resident id. */
#pragma once

#include <stdint.h>

#include "common/options/setting.h"
#include "common/policy/cost.h"

#define POLICY_DEFAULT "sacache"
#define POLICY_OBJECTIVES "bandwidth|hit-ratio|byte-hit-ratio"

enum policy_objective {
    OBJECTIVE_BANDWIDTH,
    OBJECTIVE_HIT_RATIO,
    OBJECTIVE_BYTE_HIT_RATIO,
};

struct policy_config {
    const char *spec;  /* name[:option=value...] */
    uint64_t capacity; /* In the unit of policy_request.size. */
    struct cost_model cost;
    enum policy_objective objective;
    uint64_t seed;

    /* Searches run on this tuner's thread, and a later request picks up the result. If it is NULL
     * they run inside the request that is due for one, which is repeatable. */
    struct tuner *tuner;

    /* Called for each resident that the policy evicts. It must not call the policy. May be NULL. */
    void (*evicted)(void *context, void *value);
    void *context;
};

struct policy_request {
    uint64_t id;          /* Well mixed: a hash. */
    uint64_t size;        /* The room that the block takes. A live node includes its overhead. */
    uint64_t read_length; /* Of the read that the block is part of: s in cost(s). */
};

struct policy_info {
    const char *name;
    const char *help;
    const struct setting *options; /* NULL if it has none. */
};

/* Each policy in turn, and then NULL. */
const struct policy_info *policy_list(size_t position);

/* Lines for --help on every policy and its options. Free them with free(). */
char *policy_help(void);

/* Says whether `spec` names a policy and valid options. */
bool policy_check(const char *spec, struct error *error);

/* Copies what it needs of `config`. */
struct policy *policy_new(const struct policy_config *config, struct error *error);

/* Calls nothing for the residents. Does not wait for a search. */
void policy_free(struct policy *policy);

/* Returns the value of a resident id, or NULL. Counts nothing. */
void *policy_peek(struct policy *policy, uint64_t id);

/* Counts a request for a resident id. It may evict others, or even this one. */
void policy_hit(struct policy *policy, const struct policy_request *request);

/* Counts a request for an id that is not resident, and returns whether it is resident now, with
 * `value`. `evicted` is called for its victims, and never for this value during this call. With a
 * NULL value the request is only counted: the caller does not have the block. */
bool policy_miss(struct policy *policy, const struct policy_request *request, void *value);

/* The longest read for which the next miss of this id could be admitted; UINT64_MAX for any. It may
 * err on the high side, which costs a needless relay. It errs low only for the short last block of
 * a long read, by taking it for a whole one. Counts nothing. */
uint64_t policy_admit_limit(struct policy *policy, uint64_t id);

/* Drops a resident without calling `evicted`, and returns its value, or NULL if there is none. */
void *policy_remove(struct policy *policy, uint64_t id);

/* Evicts the least valuable resident. Returns false if there is none. */
bool policy_evict_one(struct policy *policy);

/* Makes a resident of a new id if it fits without evicting, and counts no request. For carrying
 * the contents over from another policy, least valuable first. */
bool policy_adopt(struct policy *policy, const struct policy_request *request, void *value);

/* The sum of the residents' sizes. */
uint64_t policy_used(const struct policy *policy);

/* The bytes of index, bookkeeping and history that each resident costs. */
size_t policy_overhead(const struct policy *policy);

#define POLICY_CURVE_MAX 96

/* A tuned parameter, and the last search for it. */
struct policy_search {
    const char *parameter; /* Static text, such as "c". */
    double value;          /* In force now. */
    uint64_t count;
    double seconds;
    size_t points;
    struct policy_point {
        double value, score;
    } curve[POLICY_CURVE_MAX]; /* By ascending value. */
};

/* Returns false if the policy has no tuned parameter. */
bool policy_search(const struct policy *policy, struct policy_search *search);

/* Look-ahead tuning, an offline yardstick: searches on the requests that are about to come, and
 * puts the result in force. From then on the policy starts no search of its own. Returns false if
 * it is not one that searches, or has a tuner. */
bool policy_foresee(struct policy *policy, const struct policy_request *requests, size_t count);

/* The recent requests, oldest first. Free `requests` with free(). */
struct policy_record {
    double sample_rate;
    size_t count;
    struct policy_request *requests;
};

/* Every policy that was given a tuner keeps a record, even one that tunes nothing. */
void policy_record(const struct policy *policy, struct policy_record *record);

/* A thread that runs the searches of a process's policies, within a small share of one core. */
struct tuner *tuner_start(void);

/* Cuts short any search and joins the thread. Free its policies first. */
void tuner_stop(struct tuner *tuner);
