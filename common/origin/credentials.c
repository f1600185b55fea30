#include "common/origin/credentials.h"

#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/reload.h"

#define FILE_MAX (256 * KIB)

enum {
    KEYS_FILE,
    CONFIG_FILE,
};

/* `source` is NULL for fixed keys. */
static void set_source(struct credentials *credentials, const struct key_source *source)
{
    struct renewal *old = credentials->renewal;
    credentials->renewal = source != NULL ? renewal_join(source) : NULL;
    credentials->serial = 0;
    credentials->changed_at = clock_now();
    if (old != NULL)
        renewal_leave(old);
}

static bool adopt(struct credentials *credentials, const struct profile *profile,
                  struct error *error)
{
    if (profile->keys.access.len == 0 && profile->process.len > 0) {
        char *line = xasprintf("%.*s", (int)profile->process.len, (char *)profile->process.data);
        set_source(credentials, &(struct key_source){ROLE_NONE, line, ""});
        free(line);
        return true;
    }
    if (profile->keys.access.len == 0 && profile->needs_login)
        return FAIL(error, INVALID,
                    "it assumes a role or signs on, which needs a profile with 'credential_process "
                    "= aws configure export-credentials --profile NAME'");
    if (!keys_check(&profile->keys, error))
        return false;
    credentials->keys = keys_copy(&profile->keys, &credentials->arena);
    set_source(credentials, NULL);
    return true;
}

static bool gives_keys(const struct profile *profile)
{
    return profile->keys.access.len > 0 || profile->process.len > 0;
}

/* The file of configuration counts only where that of credentials gives nothing. With `optional`,
 * it is no failure if there is nothing to go by. */
static bool read_files(struct credentials *credentials, bool optional, struct error *error)
{
    struct text texts[2] = {{0}};
    struct profile profiles[2] = {0};
    struct watched_file *files = credentials->files;
    struct error ignored;
    bool readable = watched_file_read(&files[KEYS_FILE], FILE_MAX, &texts[KEYS_FILE], error);
    bool is_missing = !readable && access(files[KEYS_FILE].path, F_OK) != 0;
    if (readable)
        profiles[KEYS_FILE] = profile_find(text_span(&texts[KEYS_FILE]), credentials->profile);
    bool is_configured = false;
    if (files[CONFIG_FILE].path != NULL &&
        watched_file_read(&files[CONFIG_FILE], FILE_MAX, &texts[CONFIG_FILE], &ignored)) {
        profiles[CONFIG_FILE] = profile_find(text_span(&texts[CONFIG_FILE]), credentials->profile);
        is_configured =
            gives_keys(&profiles[CONFIG_FILE]) || (profiles[CONFIG_FILE].needs_login && !optional);
    }
    size_t used = (readable || is_missing) && !gives_keys(&profiles[KEYS_FILE]) && is_configured
                      ? CONFIG_FILE
                      : KEYS_FILE;
    bool good = used == CONFIG_FILE || readable ? adopt(credentials, &profiles[used], error)
                                                : is_missing && optional;
    if (!good)
        error_prefix(error, "profile '%s' of the %s file %s",
                     PRINTABLE(span_text(credentials->profile)),
                     used == KEYS_FILE ? "credentials" : "configuration",
                     PRINTABLE(span_text(files[used].path)));
    else if (profiles[used].secret_may_have_comment)
        log_warn("%s: the secret of the profile '%s' ends in what looks like a comment, and is "
                 "used with it: put the secret in quotes",
                 PRINTABLE(span_text(files[used].path)),
                 PRINTABLE(span_text(credentials->profile)));
    text_free(&texts[KEYS_FILE]);
    text_free(&texts[CONFIG_FILE]);
    return good;
}

static struct span variable(const char *name)
{
    const char *value = getenv(name);
    return span_trim(span_text(value != NULL ? value : ""));
}

static char *path_or_usual(const char *path, const char *name)
{
    const char *home = getenv("HOME");
    return path != NULL ? xstrdup(path) : xasprintf("%s/.aws/%s", home != NULL ? home : "", name);
}

bool credentials_load(struct credentials *credentials, const struct origin_config *config,
                      struct error *error)
{
    *credentials = (struct credentials){0};
    if (config->role != ROLE_NONE) {
        set_source(credentials, &(struct key_source){config->role, "", config->region});
        return role_check(config->role, error);
    }
    struct profile variables = {.keys = {.access = variable("AWS_ACCESS_KEY_ID"),
                                         .secret = variable("AWS_SECRET_ACCESS_KEY"),
                                         .token = variable("AWS_SESSION_TOKEN")}};
    if (config->credentials == NULL && config->profile == NULL &&
        variables.keys.access.len + variables.keys.secret.len > 0) {
        if (adopt(credentials, &variables, error))
            return true;
        error_prefix(error, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
        return false;
    }
    const char *path = configured_or_variable(config->credentials, "AWS_SHARED_CREDENTIALS_FILE");
    const char *profile = configured_or_variable(config->profile, "AWS_PROFILE");
    credentials->profile = xstrdup(profile != NULL ? profile : "default");
    credentials->files[KEYS_FILE].path = path_or_usual(path, "credentials");
    if (config->credentials == NULL)
        credentials->files[CONFIG_FILE].path =
            path_or_usual(configured_or_variable(NULL, "AWS_CONFIG_FILE"), "config");
    return read_files(credentials, path == NULL && profile == NULL, error);
}

static void look_at_files(struct credentials *credentials)
{
    credentials->looked_at = clock_now();
    struct watched_file *files = credentials->files;
    if (!watched_file_changed(&files[KEYS_FILE]) && !watched_file_changed(&files[CONFIG_FILE]))
        return;
    struct error error;
    bool has_none = credentials->keys.access.len == 0 && credentials->renewal == NULL;
    if (!read_files(credentials, has_none, &error)) {
        reload_failed(RELOAD_ORIGINS, &error);
        return;
    }
    reload_succeeded(RELOAD_ORIGINS);
    log_info("read the credentials of the profile '%s' again",
             PRINTABLE(span_text(credentials->profile)));
}

enum readiness credentials_prepare(struct credentials *credentials, struct error *error)
{
    if (clock_now() - credentials->looked_at > SECOND)
        look_at_files(credentials);
    if (credentials->renewal == NULL)
        return READY;
    uint64_t serial = credentials->serial;
    enum readiness state = renewal_take(credentials->renewal, &credentials->serial,
                                        &credentials->keys, &credentials->arena, error);
    if (credentials->serial != serial)
        credentials->changed_at = clock_now();
    return state;
}

bool credentials_refused(struct credentials *credentials, uint64_t signed_at, bool are_unknown)
{
    look_at_files(credentials);
    return credentials->changed_at > signed_at ||
           (are_unknown && credentials->renewal != NULL &&
            renewal_hasten(credentials->renewal, credentials->serial));
}

void credentials_free(struct credentials *credentials)
{
    set_source(credentials, NULL);
    arena_free(&credentials->arena);
    free(credentials->files[KEYS_FILE].path);
    free(credentials->files[CONFIG_FILE].path);
    free(credentials->profile);
}
