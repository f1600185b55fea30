#include "common/origin/keys.h"

#include <jansson.h>
#include <time.h>

#include "common/http/xml.h"

const char *configured_or_variable(const char *configured, const char *variable)
{
    const char *value = configured != NULL && configured[0] != '\0' ? configured : getenv(variable);
    return value != NULL && value[0] != '\0' ? value : NULL;
}

static bool is_printable(struct span value)
{
    for (size_t i = 0; i < value.len; i++) {
        if (value.data[i] < ' ' || value.data[i] > '~')
            return false;
    }
    return true;
}

bool keys_check(const struct keys *keys, struct error *error)
{
    if (keys->access.len == 0 || keys->secret.len == 0)
        return FAIL(error, INVALID, "both aws_access_key_id and aws_secret_access_key are needed");
    return (is_printable(keys->access) && is_printable(keys->secret) &&
            is_printable(keys->token)) ||
           FAIL(error, INVALID, "a key or token has a character that is not printable ASCII");
}

struct keys keys_copy(const struct keys *keys, struct arena *arena)
{
    arena_reset(arena);
    return (struct keys){arena_copy(arena, keys->access), arena_copy(arena, keys->secret),
                         arena_copy(arena, keys->token), keys->expires_ms};
}

/* RFC 3339, as in 2026-01-31T12:00:00.5+01:00. The text ends in a NUL. */
static bool read_expiry(struct span text, struct keys *keys, struct error *error)
{
    if (text.len == 0)
        return true;
    struct tm parts = {0};
    const char *rest = strptime((const char *)text.data, "%Y-%m-%dT%H:%M:%S", &parts);
    if (rest != NULL && *rest == '.')
        rest += 1 + strspn(rest + 1, "0123456789");
    if (rest != NULL && *rest != '\0')
        rest = strptime(rest, "%z", &parts);
    if (rest == NULL || *rest != '\0')
        return FAIL(error, INVALID, "the Expiration '%s' is not a time", PRINTABLE(text));
    long offset = parts.tm_gmtoff;
    keys->expires_ms = MAX(((int64_t)timegm(&parts) - offset) * 1000, 1);
    return true;
}

static struct span member(const json_t *object, const char *name, struct arena *arena)
{
    const char *value = json_string_value(json_object_get(object, name));
    return arena_copy(arena, span_text(value != NULL ? value : ""));
}

/* No message quotes the text, which may hold a secret. */
bool keys_from_json(struct span json, struct keys *keys, struct arena *arena, struct error *error)
{
    span_skip(&json, LITERAL("\xef\xbb\xbf"));
    json_t *object = json.len > 0 ? json_loadb((const char *)json.data, json.len, 0, NULL) : NULL;
    const json_t *version = json_object_get(object, "Version");
    *keys = (struct keys){.access = member(object, "AccessKeyId", arena),
                          .secret = member(object, "SecretAccessKey", arena),
                          .token = member(object, "SessionToken", arena)};
    if (keys->token.len == 0)
        keys->token = member(object, "Token", arena);
    bool good = false;
    if (!json_is_object(object))
        error_set(error, PB__CODE__INVALID, "its answer is not a JSON object");
    else if (version != NULL && json_integer_value(version) != 1)
        error_set(error, PB__CODE__INVALID, "its answer's Version is not 1");
    else if (keys->access.len == 0 || keys->secret.len == 0)
        error_set(error, PB__CODE__INVALID, "its answer lacks AccessKeyId or SecretAccessKey");
    else
        good = keys_check(keys, error) &&
               read_expiry(member(object, "Expiration", arena), keys, error);
    json_decref(object);
    return good;
}

static const struct xml_node *child(const struct xml_node *node, const char *name)
{
    node = node != NULL ? node->children : NULL;
    while (node != NULL && !span_is(node->name, name))
        node = node->next;
    return node;
}

static struct span child_text(const struct xml_node *node, const char *name, struct arena *arena)
{
    node = child(node, name);
    return arena_copy(arena, node != NULL ? span_trim(node->text) : LITERAL(""));
}

bool keys_from_sts(struct span xml, struct keys *keys, struct arena *arena, struct error *error)
{
    const struct xml_node *root =
        xml_parse(span_trim(xml), "AssumeRoleWithWebIdentityResponse", arena, error);
    const struct xml_node *found =
        child(child(root, "AssumeRoleWithWebIdentityResult"), "Credentials");
    if (found == NULL)
        return FAIL(error, INVALID, "its answer has no credentials");
    *keys = (struct keys){.access = child_text(found, "AccessKeyId", arena),
                          .secret = child_text(found, "SecretAccessKey", arena),
                          .token = child_text(found, "SessionToken", arena)};
    return keys_check(keys, error) &&
           read_expiry(child_text(found, "Expiration", arena), keys, error);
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

static bool is_quoted(struct span value)
{
    return value.len >= 2 && (value.data[0] == '"' || value.data[0] == '\'') &&
           value.data[value.len - 1] == value.data[0];
}

/* A comment begins with # or ; after a blank, outside quotes. A value may begin with either, unless
 * a blank follows. */
static struct span before_comment(struct span value)
{
    struct span first = span_trim(span_of(value.data, MIN(value.len, 2)));
    if (span_is(first, "#") || span_is(first, ";"))
        return span_of(value.data, 0);
    for (size_t i = 1; i < value.len; i++) {
        if (value.data[i] != '#' && value.data[i] != ';')
            continue;
        struct span head = span_trim(span_of(value.data, i));
        bool is_in_quotes = (value.data[0] == '"' || value.data[0] == '\'') && !is_quoted(head);
        if (head.len < i && !is_in_quotes)
            return head;
    }
    return value;
}

static struct span plain_value(struct span value)
{
    value = before_comment(span_trim(value));
    return is_quoted(value) ? span_of(value.data + 1, value.len - 2) : value;
}

/* Some stores let a secret hold anything, so only quotes tell it from a comment. */
static void take_secret(struct span value, struct profile *profile)
{
    value = span_trim(value);
    struct span head = before_comment(value);
    profile->secret_may_have_comment = head.len < value.len && !is_quoted(head);
    profile->keys.secret = profile->secret_may_have_comment ? value : plain_value(value);
}

static void take_setting(struct span line, struct profile *profile)
{
    span_skip(&line, LITERAL("export "));
    size_t length = 0;
    while (length < line.len && line.data[length] != '=' && line.data[length] != ':')
        length++;
    struct span name = span_trim(span_cut(&line, length < line.len ? line.data[length] : 0));
    if (span_is_folded(name, "aws_access_key_id"))
        profile->keys.access = plain_value(line);
    else if (span_is_folded(name, "aws_secret_access_key"))
        take_secret(line, profile);
    else if (span_is_folded(name, "aws_session_token"))
        profile->keys.token = plain_value(line);
    else if (span_is_folded(name, "credential_process"))
        profile->process = span_trim(line);
    profile->needs_login |=
        span_is_folded(name, "role_arn") || span_is_folded(name, "sso_role_name");
}

/* Lines before the first section count as the default profile's. */
struct profile profile_find(struct span file, const char *name)
{
    struct profile profile = {0};
    bool wanted = strcmp(name, "default") == 0;
    for (struct span rest = as_ascii(file); rest.len > 0;) {
        struct span line = span_trim(span_cut(&rest, '\n'));
        if (span_skip(&line, LITERAL("["))) {
            span_skip(&line, LITERAL("profile "));
            wanted = span_is_folded(span_trim(span_cut(&line, ']')), name);
        } else if (wanted) {
            take_setting(line, &profile);
        }
    }
    return profile;
}
