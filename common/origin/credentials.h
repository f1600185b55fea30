/* An origin's credentials, found as the AWS tools find them but with no network: the configured
 * file, else the variables, else the shared file. With none, requests go unsigned. */
#pragma once

#include <sys/stat.h>

#include "common/base/arena.h"
#include "common/origin/config.h"

struct credentials {
    struct span access_key, secret_key, token; /* Each ends in a NUL. Empty if there is none. */

    struct arena arena;
    char *path, *profile; /* NULL unless they come from a file. */
    struct stat seen;
};

bool credentials_load(struct credentials *credentials, const struct origin_config *config,
                      struct error *error);

/* Reads the file again if it has changed, and returns whether that gave credentials. A file that is
 * missing or half written leaves the old ones in force. */
bool credentials_refresh(struct credentials *credentials);

void credentials_free(struct credentials *credentials);

/* The first of the configured value and the variable that is not empty, or NULL. */
const char *configured_or_variable(const char *configured, const char *variable);
