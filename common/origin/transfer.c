#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/http/date.h"
#include "common/origin/internal.h"

#define REPLY_HEADERS_BYTES_MAX (64 * KIB)
#define CONNECT_TIMEOUT_MS 3000
#define BUFFER_SIZE (256L * 1024)

static const char *const method_names[] = {[METHOD_GET] = "GET",
                                           [METHOD_HEAD] = "HEAD",
                                           [METHOD_PUT] = "PUT",
                                           [METHOD_POST] = "POST",
                                           [METHOD_DELETE] = "DELETE"};

static size_t cut_off(struct transfer *transfer, const char *fault)
{
    transfer->fault = fault;
    return 0;
}

static size_t on_header(char *data, size_t one, size_t size, void *context)
{
    (void)one;
    struct transfer *transfer = context;
    struct span line = span_of(data, size);
    transfer->header_bytes += size;
    if (transfer->header_bytes > REPLY_HEADERS_BYTES_MAX)
        return cut_off(transfer, "its headers have over 64 KiB");
    if (span_starts_with(line, LITERAL("HTTP/"))) {
        long status = 0;
        curl.easy_getinfo(transfer->easy, CURLINFO_RESPONSE_CODE, &status);
        transfer->status = (int)status;
        transfer->headers = (struct http_fields){0};
    } else if (memchr(data, ':', size) != NULL) {
        struct arena *arena = &transfer->arena;
        struct span name = arena_copy(arena, span_cut(&line, ':'));
        span_lower(name);
        fields_add(&transfer->headers, arena, name, arena_copy(arena, span_trim(line)));
    }
    return size;
}

/* An origin may ignore the range and send the whole object, of which we keep only our part. */
static size_t take_from_whole(struct transfer *transfer, struct span bytes, uint64_t position)
{
    const struct origin_request *request = &transfer->exchange->request;
    uint64_t end = request->offset + request->length;
    uint64_t from = MAX(position, request->offset), to = MIN(position + bytes.len, end);
    if (from < to)
        text_add(&transfer->body, span_of(bytes.data + (from - position), to - from));
    transfer->has_enough = position + bytes.len > end;
    return transfer->has_enough ? 0 : bytes.len;
}

static size_t on_body(char *data, size_t one, size_t size, void *context)
{
    (void)one;
    struct transfer *transfer = context;
    const struct origin_request *request = &transfer->exchange->request;
    uint64_t position = transfer->received;
    transfer->received += size;
    bool is_data = request->length > 0 && transfer->status / 100 == 2;
    if (is_data) {
        request->origin->origins->bytes += size;
        curl_off_t announced = -1;
        curl.easy_getinfo(transfer->easy, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &announced);
        if (position == 0 && announced > 0)
            text_reserve(&transfer->body, MIN((uint64_t)announced, request->length));
    }
    if (is_data && transfer->status == 200)
        return take_from_whole(transfer, span_of(data, size), position);
    if (transfer->received > (is_data ? request->length : XML_SIZE_MAX))
        return cut_off(transfer, "its answer is too long");
    text_add(&transfer->body, span_of(data, size));
    return size;
}

static size_t on_upload(char *out, size_t one, size_t room, void *context)
{
    (void)one;
    struct transfer *transfer = context;
    const struct origin_request *request = &transfer->exchange->request;
    const struct origin_body *body = &request->body;
    size_t size = MIN(room, body->size - transfer->sent);
    if (size > 0 && body->fd < 0) {
        memcpy(out, body->bytes.data + transfer->sent, size);
    } else if (size > 0 && pread(body->fd, out, size, (off_t)transfer->sent) != (ssize_t)size) {
        cut_off(transfer, "the data to send cannot be read back from the disk");
        return CURL_READFUNC_ABORT;
    }
    transfer->sent += size;
    request->origin->origins->written_bytes += size;
    return size;
}

/* If a reused connection dies, libcurl sends the request again by itself. The first copy of a write
 * may have arrived, so that must be our decision. */
static int on_connected(void *context, char *peer, char *own, int peer_port, int own_port)
{
    (void)peer;
    (void)own;
    (void)peer_port;
    (void)own_port;
    struct transfer *transfer = context;
    if (transfer->connected && is_write(&transfer->exchange->request)) {
        cut_off(transfer, "the connection closed before an answer came");
        return CURL_PREREQFUNC_ABORT;
    }
    transfer->connected = true;
    return CURL_PREREQFUNC_OK;
}

static int compare_names(const void *a, const void *b)
{
    return span_compare(((const struct http_field *)a)->name, ((const struct http_field *)b)->name);
}

/* Adds the headers that a signature needs, and the signature. */
static void sign(struct transfer *transfer, struct http_fields *headers)
{
    const struct origin_request *request = &transfer->exchange->request;
    const struct credentials *credentials = &request->origin->credentials;
    struct arena *arena = &transfer->arena;
    char *date = arena_alloc(arena, COMPACT_DATE_SIZE), *hash = arena_alloc(arena, SIGV4_HEX_SIZE);
    date_format_compact(clock_wall_ms() / 1000, date);
    hex_encode(span_of(request->body.sha256, sizeof request->body.sha256), hash);
    fields_add(headers, arena, LITERAL("x-amz-date"), span_of(date, COMPACT_DATE_SIZE));
    fields_add(headers, arena, LITERAL("x-amz-content-sha256"), span_of(hash, SIGV4_HEX_SIZE));
    if (credentials->token.len > 0)
        fields_add(headers, arena, LITERAL("x-amz-security-token"), credentials->token);
    qsort(headers->items, headers->count, sizeof *headers->items, compare_names);

    struct text names = {0}, canonical = {0};
    for (size_t i = 0; i < headers->count; i++) {
        text_add_string(&names, i > 0 ? ";" : "");
        text_add(&names, headers->items[i].name);
    }
    sigv4_canonicalize(&(struct sigv4_request){.method = method_names[request->method],
                                               .path = request->path,
                                               .parameters = request->parameters,
                                               .headers = *headers,
                                               .signed_headers = text_span(&names),
                                               .payload_hash = span_of(hash, SIGV4_HEX_SIZE)},
                       &canonical);
    char *scope = xasprintf("%.8s/%s/s3/aws4_request", date, request->origin->config->region);
    struct sigv4_key key;
    char signature[SIGV4_HEX_SIZE];
    sigv4_derive(&key, credentials->secret_key, span_text(scope));
    sigv4_sign(&(struct sigv4_signer){&key, span_of(date, COMPACT_DATE_SIZE), span_text(scope)},
               text_span(&canonical), signature);
    char *value = xasprintf(SIGV4_ALGORITHM " Credential=%s/%s, SignedHeaders=%.*s, Signature=%.*s",
                            (const char *)credentials->access_key.data, scope, (int)names.len,
                            (const char *)names.data, SIGV4_HEX_SIZE, signature);
    fields_add(headers, arena, LITERAL("authorization"), arena_copy(arena, span_text(value)));
    free(value);
    free(scope);
    text_free(&names);
    text_free(&canonical);
}

static void add_line(struct transfer *transfer, const char *line)
{
    transfer->header_lines = curl.slist_append(transfer->header_lines, line);
    assert(transfer->header_lines != NULL);
}

static void set_headers(struct transfer *transfer)
{
    const struct origin_request *request = &transfer->exchange->request;
    struct http_fields headers = {0};
    for (size_t i = 0; i < request->headers.count; i++)
        fields_add(&headers, &transfer->arena, request->headers.items[i].name,
                   request->headers.items[i].value);
    fields_add(&headers, &transfer->arena, LITERAL("host"), request->origin->host);
    char range[64];
    snprintf(range, sizeof range, "bytes=%" PRIu64 "-%" PRIu64, request->offset,
             request->offset + request->length - 1);
    if (request->length > 0)
        fields_add(&headers, &transfer->arena, LITERAL("range"), span_text(range));
    if (request->origin->credentials.access_key.len > 0)
        sign(transfer, &headers);

    /* To libcurl, "name;" is an empty header, and "name:" is none. */
    for (const struct http_field *it = headers.items; it < headers.items + headers.count; it++) {
        char *line = xasprintf("%.*s%s%.*s", (int)it->name.len, (const char *)it->name.data,
                               it->value.len > 0 ? ": " : ";", (int)it->value.len,
                               (const char *)it->value.data);
        add_line(transfer, line);
        free(line);
    }
    add_line(transfer, "accept:");
    add_line(transfer, request->body.size > MIB ? "expect: 100-continue" : "expect:");
    curl.easy_setopt(transfer->easy, CURLOPT_HTTPHEADER, transfer->header_lines);
}

static void set_target(CURL *easy, const struct origin_request *request)
{
    const struct origin_config *config = request->origin->config;
    struct text url = {0};
    text_add_string(&url, config->url);
    text_add_escaped(&url, request->path, true);
    for (size_t i = 0; i < request->parameters.count; i++) {
        text_add_string(&url, i == 0 ? "?" : "&");
        text_add(&url, request->parameters.items[i].name);
        text_add(&url, LITERAL("="));
        text_add_escaped(&url, request->parameters.items[i].value, false);
    }
    *text_reserve(&url, 1) = '\0';
    curl.easy_setopt(easy, CURLOPT_URL, (const char *)url.data);
    text_free(&url);

    curl.easy_setopt(easy, CURLOPT_PATH_AS_IS, 1L); /* A key may hold "..". */
    curl.easy_setopt(easy, CURLOPT_PROXY, "");
    curl.easy_setopt(easy, CURLOPT_FOLLOWLOCATION, 0L);
    curl.easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl.easy_setopt(easy, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    /* Without a directory of authorities, libcurl can keep the parsed file between connections. */
    curl.easy_setopt(easy, CURLOPT_CAPATH, NULL);
    if (config->ca_file != NULL)
        curl.easy_setopt(easy, CURLOPT_CAINFO, config->ca_file);
}

struct transfer *transfer_start(struct exchange *exchange)
{
    const struct origin_request *request = &exchange->request;
    struct origin *origin = request->origin;
    struct transfer *transfer = xcalloc(1, sizeof *transfer);
    transfer->exchange = exchange;
    transfer->began = clock_now();
    CURL *easy = transfer->easy = curl.easy_init();
    assert(easy != NULL);
    set_target(easy, request);
    set_headers(transfer);

    uint64_t stall = is_write(request) ? origin->config->timeout * 4 : origin->config->timeout / 3;
    curl.easy_setopt(easy, CURLOPT_LOW_SPEED_LIMIT, 1L);
    curl.easy_setopt(easy, CURLOPT_LOW_SPEED_TIME, (long)MAX(stall / SECOND, 1));
    curl.easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl.easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl.easy_setopt(easy, CURLOPT_USERAGENT, "sacache/" SACACHE_VERSION);
    curl.easy_setopt(easy, CURLOPT_PRIVATE, transfer);
    curl.easy_setopt(easy, CURLOPT_ERRORBUFFER, transfer->curl_error);
    curl.easy_setopt(easy, CURLOPT_BUFFERSIZE, BUFFER_SIZE);
    curl.easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_header);
    curl.easy_setopt(easy, CURLOPT_HEADERDATA, transfer);
    curl.easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
    curl.easy_setopt(easy, CURLOPT_WRITEDATA, transfer);
    curl.easy_setopt(easy, CURLOPT_CUSTOMREQUEST, method_names[request->method]);
    curl.easy_setopt(easy, CURLOPT_NOBODY, (long)(request->method == METHOD_HEAD));
    if (request->method == METHOD_PUT || request->method == METHOD_POST) {
        curl.easy_setopt(easy, CURLOPT_UPLOAD, 1L);
        curl.easy_setopt(easy, CURLOPT_INFILESIZE_LARGE, (curl_off_t)request->body.size);
        curl.easy_setopt(easy, CURLOPT_READFUNCTION, on_upload);
        curl.easy_setopt(easy, CURLOPT_READDATA, transfer);
    }
    curl.easy_setopt(easy, CURLOPT_PREREQFUNCTION, on_connected);
    curl.easy_setopt(easy, CURLOPT_PREREQDATA, transfer);
    origin->origins->requests++;
    curl.multi_add_handle(origin->origins->multi, easy);
    return transfer;
}

void transfer_free(struct transfer *transfer)
{
    curl.multi_remove_handle(transfer->exchange->request.origin->origins->multi, transfer->easy);
    curl.easy_cleanup(transfer->easy);
    curl.slist_free_all(transfer->header_lines);
    text_free(&transfer->body);
    arena_free(&transfer->arena);
    free(transfer);
}
