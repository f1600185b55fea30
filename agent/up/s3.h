/* The S3 endpoint of a local cluster: its port and its key. */
#pragma once

#include "agent/up/plan.h"

struct up_s3 {
    uint64_t cache_size; /* Set by the caller. */
    unsigned port;
    char address[sizeof "127.0.0.1:65535"];
    char admin_address[sizeof "127.0.0.1:65535"];
    bool own_key; /* From the folder, and not from the user's environment. */
};

/* Reserves the port, or any free one for 0. Unless the environment has a key, puts the folder's
 * there for the agent to inherit, and makes one the first time. Call it before threads start. */
bool up_s3_prepare(struct up_s3 *s3, struct plan *plan, const char *dir, unsigned port,
                   struct error *error);

bool up_s3_is_listening(const struct up_s3 *s3);

/* Prints the lines that point the AWS CLI at the endpoint. */
void up_s3_announce(const struct up_s3 *s3, const struct cluster *cluster);
