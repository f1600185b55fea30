#include "common/origin/credentials.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/http/text.h"

#define FILE_MAX (256 * KIB)

const char *configured_or_variable(const char *configured, const char *variable)
{
    const char *value = configured != NULL && configured[0] != '\0' ? configured : getenv(variable);
    return value != NULL && value[0] != '\0' ? value : NULL;
}

struct keys {
    struct span access, secret, token;
};

static bool is_printable(struct span value)
{
    for (size_t i = 0; i < value.len; i++) {
        if (value.data[i] < ' ' || value.data[i] > '~')
            return false;
    }
    return true;
}

static bool adopt(struct credentials *credentials, const struct keys *keys, struct error *error)
{
    if (keys->access.len == 0 || keys->secret.len == 0)
        return FAIL(error, INVALID, "both aws_access_key_id and aws_secret_access_key are needed");
    if (!is_printable(keys->access) || !is_printable(keys->secret) || !is_printable(keys->token))
        return FAIL(error, INVALID, "a key or token has a character that is not printable ASCII");
    arena_reset(&credentials->arena);
    credentials->access_key = arena_copy(&credentials->arena, keys->access);
    credentials->secret_key = arena_copy(&credentials->arena, keys->secret);
    credentials->token = arena_copy(&credentials->arena, keys->token);
    return true;
}

/* All that matters in the file is ASCII, so dropping zero bytes and the mark reads UTF-16 too. */
static struct span as_ascii(struct span file)
{
    size_t kept = 0;
    for (size_t i = 0; i < file.len; i++) {
        if (file.data[i] != 0 && (i >= 3 || file.data[i] < 0x80))
            file.data[kept++] = file.data[i] == '\r' ? '\n' : file.data[i];
    }
    return span_of(file.data, kept);
}

static struct span unquoted(struct span value)
{
    value = span_trim(value);
    bool quoted = value.len >= 2 && (value.data[0] == '"' || value.data[0] == '\'') &&
                  value.data[value.len - 1] == value.data[0];
    return quoted ? span_of(value.data + 1, value.len - 2) : value;
}

/* Lines before the first section count as the default profile's. */
static struct keys find_keys(struct span rest, const char *profile)
{
    struct keys keys = {0};
    bool wanted = strcmp(profile, "default") == 0;
    while (rest.len > 0) {
        struct span line = span_trim(span_cut(&rest, '\n'));
        if (span_skip(&line, LITERAL("["))) {
            span_skip(&line, LITERAL("profile "));
            wanted = span_is_folded(span_trim(span_cut(&line, ']')), profile);
        } else if (wanted) {
            span_skip(&line, LITERAL("export "));
            size_t length = 0;
            while (length < line.len && line.data[length] != '=' && line.data[length] != ':')
                length++;
            struct span name =
                span_trim(span_cut(&line, length < line.len ? line.data[length] : 0));
            if (span_is_folded(name, "aws_access_key_id"))
                keys.access = unquoted(line);
            else if (span_is_folded(name, "aws_secret_access_key"))
                keys.secret = unquoted(line);
            else if (span_is_folded(name, "aws_session_token"))
                keys.token = unquoted(line);
        }
    }
    return keys;
}

static bool read_file(struct credentials *credentials, struct error *error)
{
    FILE *file = fopen(credentials->path, "rbe");
    bool good = file != NULL || FAIL(error, INVALID, "%s", strerror(errno));
    if (good) {
        uint8_t *bytes = xmalloc(FILE_MAX + 1);
        fstat(fileno(file), &credentials->seen);
        size_t size = fread(bytes, 1, FILE_MAX + 1, file);
        struct keys keys = find_keys(as_ascii(span_of(bytes, size)), credentials->profile);
        good = ferror(file)      ? FAIL(error, INVALID, "it cannot be read")
               : size > FILE_MAX ? FAIL(error, INVALID, "it has over %s", SIZE_TEXT(FILE_MAX))
                                 : adopt(credentials, &keys, error);
        free(bytes);
        fclose(file);
    }
    if (!good)
        error_prefix(error, "profile '%s' of the credentials file %s",
                     PRINTABLE(span_text(credentials->profile)),
                     PRINTABLE(span_text(credentials->path)));
    return good;
}

static struct span variable(const char *name)
{
    const char *value = getenv(name);
    return span_trim(span_text(value != NULL ? value : ""));
}

bool credentials_load(struct credentials *credentials, const struct origin_config *config,
                      struct error *error)
{
    *credentials = (struct credentials){0};
    struct keys keys = {variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"),
                        variable("AWS_SESSION_TOKEN")};
    if (config->credentials == NULL && config->profile == NULL &&
        keys.access.len + keys.secret.len > 0) {
        if (adopt(credentials, &keys, error))
            return true;
        error_prefix(error, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
        return false;
    }
    const char *path = configured_or_variable(config->credentials, "AWS_SHARED_CREDENTIALS_FILE");
    const char *profile = configured_or_variable(config->profile, "AWS_PROFILE");
    credentials->profile = xstrdup(profile != NULL ? profile : "default");
    credentials->path = path != NULL ? xstrdup(path)
                                     : xasprintf("%s/.aws/credentials",
                                                 getenv("HOME") != NULL ? getenv("HOME") : "");
    bool optional = path == NULL && profile == NULL;
    return (optional && access(credentials->path, F_OK) != 0) || read_file(credentials, error);
}

bool credentials_refresh(struct credentials *credentials)
{
    const struct stat *seen = &credentials->seen;
    struct stat now;
    if (credentials->path == NULL || stat(credentials->path, &now) != 0 ||
        (now.st_ino == seen->st_ino && now.st_size == seen->st_size &&
         now.st_ctim.tv_sec == seen->st_ctim.tv_sec &&
         now.st_ctim.tv_nsec == seen->st_ctim.tv_nsec))
        return false;
    credentials->seen = now;
    struct error error;
    if (!read_file(credentials, &error)) {
        log_warn("%s; keeping the old credentials", error.message);
        return false;
    }
    log_info("read new credentials from %s", PRINTABLE(span_text(credentials->path)));
    return true;
}

void credentials_free(struct credentials *credentials)
{
    arena_free(&credentials->arena);
    free(credentials->path);
    free(credentials->profile);
}
