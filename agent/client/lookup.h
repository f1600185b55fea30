/* A fetch that tries the agent's own cache first, if the client has one. */
#pragma once

#include "agent/client/fetch.h"
#include "agent/local/local.h"

/* Zero it, and fill in `fetch` as for fetch_start(), but for known_version. */
struct lookup {
    struct fetch fetch;

    struct client *client;
    void (*done)(struct fetch *fetch, const struct fetched *fetched, const struct error *error);
    bool head_only;
    struct local_copy copy;
    struct task deliver;
};

void lookup_start(struct lookup *lookup, struct client *client);

/* Does nothing to one that has ended, or never started. */
void lookup_cancel(struct lookup *lookup);
