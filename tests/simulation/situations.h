/* The rare situations that the protocols exist for. A long run fails if it misses one. */
#pragma once

#include <stdint.h>

#define SITUATIONS(X)                                                       \
    X(CACHE_HIT, "a cache node served a head under its lease")              \
    X(AGENT_HIT, "an agent served a head under its lease")                  \
    X(REVALIDATED, "a head was confirmed by its version")                   \
    X(SENT_DIRECT, "a block went straight to the reader")                   \
    X(FILL_VOIDED, "a held head arrived after its own invalidation")        \
    X(GRANT_TOO_LATE, "a grant arrived after the holder's lease had ended") \
    X(GRANT_LAPSED, "a grant said that the holder was forgotten")           \
    X(RENEWAL_WITHHELD, "a renewal waited for an invalidation's answer")    \
    X(LEASE_WAITED_OUT, "a write waited for a lease to run out")            \
    X(WRITE_AFTER_RESTART, "a write met the leases of an earlier run")      \
    X(LEASES_CALLED_IN, "a storage node called its leases in, and stopped") \
    X(LEASE_GIVEN_BACK, "a holder gave its lease back")                     \
    X(FILTER_FULL, "a full filter started again")                           \
    X(WRITE_REPEATED, "a write that was sent again met its receipt")        \
    X(WRITE_IN_DOUBT, "a write ended without a verdict")                    \
    X(CRASH_IN_COMMIT, "a storage node died within a commit")               \
    X(REDIRECTED, "a node named a slot's owner")                            \
    X(WRITE_FROZEN, "a write met a slot that was frozen or given away")     \
    X(RECALL_WAITED_OUT, "a move waited for a lease to run out")            \
    X(TAKEN_OVER, "slots were taken over")                                  \
    X(TAKE_REPEATED, "a take-over was asked for again")                     \
    X(ABANDONED, "a transfer was abandoned")                                \
    X(OPEN_REFUSED, "a transfer met a void ticket or an earlier copy")      \
    X(MAP_IN_MID_MOVE, "a source got a new map in mid-move")                \
    X(RESTART_COPYING, "a source restarted before its release")             \
    X(RESTART_RELEASED, "a source restarted after its release")             \
    X(RESTART_RECEIVING, "a target restarted in mid-move")                  \
    X(TAKEN_BACK, "a source took back what a lost store had been given")    \
    X(JOINED, "a new storage node joined")

#define AS_SITUATION(name, text) name,
enum situation {
    SITUATIONS(AS_SITUATION) SITUATION_COUNT
};

/* How often the present schedule has reached each. */
extern uint64_t reached[SITUATION_COUNT];
extern const char *const situation_texts[SITUATION_COUNT];

void situations_reset(void);
void reach(enum situation situation);
