/* A set of AWS keys, and the forms in which they come. */
#pragma once

#include "common/base/error.h"
#include "common/http/text.h"

struct keys {
    struct span access, secret, token; /* Once copied, each ends in a NUL. */
    int64_t expires_ms;                /* Since 1970; 0 for never. */
};

/* Checks that they are whole, and can go into a request. */
bool keys_check(const struct keys *keys, struct error *error);

/* Empties the arena first. */
struct keys keys_copy(const struct keys *keys, struct arena *arena);

/* Reads what a credential_process prints, or a metadata service sends, into the arena. */
bool keys_from_json(struct span json, struct keys *keys, struct arena *arena, struct error *error);

/* Reads the answer to AssumeRoleWithWebIdentity, likewise. */
bool keys_from_sts(struct span xml, struct keys *keys, struct arena *arena, struct error *error);

/* What a profile of a credentials or configuration file gives. It points into the file. */
struct profile {
    struct keys keys;
    struct span process;
    bool needs_login; /* It assumes a role, or uses single sign-on. */
    bool secret_may_have_comment;
};

/* Changes the file's bytes. */
struct profile profile_find(struct span file, const char *name);

/* The first of the configured value and the variable that is not empty, or NULL. */
const char *configured_or_variable(const char *configured, const char *variable);
