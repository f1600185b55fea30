/* A holder's side of its lease from one storage node. Does no I/O and reads no clock.
 *
 * Time is cut into terms. Within a term, the storage node has told us of every change to a key that
 * it marked as held. A lapse ends the term, and whatever was learnt in it must be revalidated.
 * No two leases of a process have the same term, so a head cannot outlive a change of owner. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Begin with lease_drop(). */
struct lease {
    uint32_t term;
    uint64_t expires;
    uint64_t renew_at;
    uint64_t asked_at;
    bool asking;
};

/* Whether something that was learnt in `term` may be served now. */
static inline bool lease_covers(const struct lease *lease, uint32_t term, uint64_t now)
{
    return term == lease->term && now < lease->expires;
}

/* Whether it has run out, so that its term will not resume. A new stream's first lease, which was
 * asked for before any fill, has not: it carries on the term that lease_drop() began. */
static inline bool lease_expired(const struct lease *lease, uint64_t now)
{
    return lease->expires != 0 && now >= lease->expires;
}

/* Returns true if a RENEW is to be sent now. Only one is unanswered at a time. */
bool lease_ask(struct lease *lease, uint64_t now);

/* A GRANT arrived. `lapsed` is the storage node's word that it has forgotten what we hold. */
void lease_granted(struct lease *lease, uint64_t duration, bool lapsed, uint64_t now);

/* An INVALIDATE_ALL arrived. */
void lease_end_term(struct lease *lease);

/* The stream has ended, or the lease is given up. */
void lease_drop(struct lease *lease);
