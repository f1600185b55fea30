#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/origin/internal.h"

static char *keep(struct origins *origins, const char *text)
{
    return text != NULL ? (char *)arena_copy(&origins->arena, span_text(text)).data : NULL;
}

/* s3.eu-west-1.amazonaws.com and its dual-stack form name their region. */
static const char *choose_region(struct origins *origins, const char *configured, struct span host)
{
    const char *region = configured_or_variable(configured_or_variable(configured, "AWS_REGION"),
                                                "AWS_DEFAULT_REGION");
    if (region != NULL)
        return keep(origins, region);
    for (struct span label; (label = span_cut(&host, '.')).len > 0;) {
        if (span_starts_with(host, LITERAL("amazonaws.com")) && !span_is(label, "s3"))
            return (char *)arena_copy(&origins->arena, label).data;
    }
    return "us-east-1";
}

static bool set_up(struct origins *origins, struct origin *origin, struct error *error)
{
    struct origin_config *config = origin->config;
    char *url = keep(origins, config->url);
    char *host = strstr(url, "//") + 2;
    host[strcspn(host, "/")] = '\0';
    span_lower(span_text(url));
    origin->origins = origins;
    origin->host = span_text(host);
    list_init(&origin->reads.waiting);
    list_init(&origin->writes.waiting);
    config->url = url;
    config->bucket = keep(origins, config->bucket);
    config->credentials = keep(origins, config->credentials);
    config->profile = keep(origins, config->profile);
    config->region = choose_region(origins, config->region, origin->host);
    config->ca_file = keep(origins, configured_or_variable(config->ca_file, "AWS_CA_BUNDLE"));
    if (!http_is_token(span_text(config->region)))
        return FAIL(error, INVALID, "'%s' is not a region", PRINTABLE(span_text(config->region)));
    if (config->ca_file != NULL && access(config->ca_file, R_OK) != 0)
        return FAIL(error, INVALID, "cannot read the authorities in %s: %s",
                    PRINTABLE(span_text(config->ca_file)), strerror(errno));
    return credentials_load(&origin->credentials, config, error);
}

static void release(struct origins *origins)
{
    for (size_t i = 0; i < origins->count; i++)
        credentials_free(&origins->each[i].credentials);
    arena_free(&origins->arena);
    free(origins->configs);
    free(origins->each);
    free(origins);
}

struct origins *origins_new(struct loop *loop, const struct origin_config *configs, size_t count,
                            struct error *error)
{
    if (!libcurl_load(error))
        return NULL;
    struct origins *origins = xcalloc(1, sizeof *origins);
    origins->loop = loop;
    origins->count = count;
    origins->configs = xmemdup(configs, count * sizeof *configs);
    origins->each = xcalloc(count, sizeof *origins->each);
    for (size_t i = 0; i < count; i++) {
        origins->each[i].config = &origins->configs[i];
        if (!set_up(origins, &origins->each[i], error)) {
            error_prefix(error, "origin %s", origins->configs[i].url);
            release(origins);
            return NULL;
        }
    }
    engine_start(origins);
    return origins;
}

void origins_stop(struct origins *origins)
{
    if (!origins->stopped)
        engine_stop(origins);
    origins->stopped = true;
}

void origins_free(struct origins *origins)
{
    origins_stop(origins);
    origins->is_freed = true;
    if (origins->owed == 0)
        release(origins);
}

struct origin *origins_find(const struct origins *origins, struct span bucket)
{
    const struct origin_config *found = origin_config_for(origins->configs, origins->count, bucket);
    return found != NULL ? &origins->each[found - origins->configs] : NULL;
}

struct origin *origins_at(const struct origins *origins, size_t position)
{
    return position < origins->count ? &origins->each[position] : NULL;
}

struct origin_counts origins_counts(const struct origins *origins)
{
    return (struct origin_counts){origins->requests, origins->bytes,  origins->written_bytes,
                                  origins->retries,  origins->hedges, origins->errors};
}

const struct origin_config *origin_config(const struct origin *origin)
{
    return origin->config;
}

uint64_t origin_id(const struct origin *origin)
{
    return XXH3_64bits(origin->config->url, strlen(origin->config->url));
}

struct origin_body origin_body_of(struct span bytes)
{
    struct origin_body body = {.bytes = bytes, .fd = -1, .size = bytes.len};
    SHA256(bytes.data, bytes.len, body.sha256);
    return body;
}

void request_fail(struct origin_request *request, Pb__Code code, const char *format, ...)
{
    char cause[sizeof request->error.message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    error_set(&request->error, code, "origin %s: %s", request->origin->config->url, cause);
}

/* The room doubles whenever the count reaches a power of two. */
void fields_add(struct http_fields *fields, struct arena *arena, struct span name,
                struct span value)
{
    size_t count = fields->count++;
    if ((count & (count - 1)) == 0) {
        struct span old = span_of(fields->items, count * sizeof *fields->items);
        fields->items = arena_alloc(arena, MAX(2 * count, 1) * sizeof *fields->items);
        span_put(fields->items, old);
    }
    fields->items[count] = (struct http_field){name, value};
}

struct origin_request *origin_request_new(struct origin *origin, enum http_method method,
                                          struct span bucket, struct span key)
{
    struct exchange *exchange = xcalloc(1, sizeof *exchange);
    struct origin_request *request = &exchange->request;
    request->origin = origin;
    request->method = method;
    request->body = origin_body_of((struct span){0});
    uint8_t *path = arena_alloc(&request->arena, bucket.len + key.len + 2);
    uint8_t *end = span_put(span_put(path, LITERAL("/")), bucket);
    if (key.len > 0)
        end = span_put(span_put(end, LITERAL("/")), key);
    request->path = span_of(path, (size_t)(end - path));
    return request;
}

void origin_add_parameter(struct origin_request *request, const char *name, struct span value)
{
    fields_add(&request->parameters, &request->arena, arena_copy(&request->arena, span_text(name)),
               arena_copy(&request->arena, value));
}

void origin_add_header(struct origin_request *request, struct span name, struct span value)
{
    name = arena_copy(&request->arena, name);
    span_lower(name);
    if (!http_is_token(name) || !http_is_value(value) ||
        request->headers.count >= HTTP_HEADERS_MAX - 8)
        request_fail(request, PB__CODE__INVALID, "HTTP cannot carry the header '%s'",
                     PRINTABLE(name));
    else
        fields_add(&request->headers, &request->arena, name,
                   arena_copy(&request->arena, span_trim(value)));
}

static void on_answered(struct task *task)
{
    struct exchange *exchange = CONTAINER_OF(task, struct exchange, task);
    struct origins *origins = exchange->request.origin->origins;
    exchange->done(exchange->context, &exchange->request);
    if (--origins->owed == 0 && origins->is_freed)
        release(origins);
    loop_release(exchange->loop);
    text_free(&exchange->request.reply);
    arena_free(&exchange->request.arena);
    free(exchange);
}

void origin_send(struct origin_request *request, origin_done_fn *done, void *context)
{
    struct exchange *exchange = CONTAINER_OF(request, struct exchange, request);
    struct origins *origins = request->origin->origins;
    exchange->task.run = on_answered;
    exchange->loop = origins->loop;
    exchange->done = done;
    exchange->context = context;
    origins->owed++;
    loop_hold(origins->loop);
    if (origins->stopped)
        request_fail(request, PB__CODE__UNAVAILABLE, "this process is stopping");
    if (request->error.code != PB__CODE__OK)
        loop_post(origins->loop, &exchange->task);
    else
        engine_submit(origins, exchange);
}

struct span origin_reply_header(const struct origin_request *request, const char *name)
{
    const struct span *value = http_find(&request->reply_headers, name);
    return value != NULL ? *value : (struct span){0};
}
