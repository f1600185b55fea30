/* Requests from bytes. A head is parsed only once it is whole, from one copy in the arena, so that
 * each of its parts is a span of that copy. */
#include "common/http/connection.h"

static const struct parse_fault no_fault = {0};

static int on_url(llhttp_t *parser, const char *at, size_t length)
{
    struct http_request *request = &((struct http_connection *)parser->data)->exchange.request;
    request->query = span_of(at, length);
    request->path = span_cut(&request->query, '?');
    /* A request that is meant for a proxy names the host too. */
    if (span_skip(&request->path, LITERAL("http://")) ||
        span_skip(&request->path, LITERAL("https://"))) {
        const uint8_t *end = request->path.data + request->path.len;
        const uint8_t *slash = memchr(request->path.data, '/', request->path.len);
        request->path = slash != NULL ? span_of(slash, (size_t)(end - slash)) : LITERAL("/");
    }
    return 0;
}

static int on_header_field(llhttp_t *parser, const char *at, size_t length)
{
    struct exchange *exchange = &((struct http_connection *)parser->data)->exchange;
    struct http_fields *headers = &exchange->request.headers;
    if (exchange->head_parsed) /* Trailers are dropped. */
        return 0;
    if (headers->count == HTTP_HEADERS_MAX)
        return HPE_USER;
    headers->items[headers->count++] =
        (struct http_field){.name = span_of(at, length), .value = span_of(at, 0)};
    return 0;
}

static int on_header_value(llhttp_t *parser, const char *at, size_t length)
{
    struct exchange *exchange = &((struct http_connection *)parser->data)->exchange;
    struct http_fields *headers = &exchange->request.headers;
    if (!exchange->head_parsed)
        headers->items[headers->count - 1].value = span_trim(span_of(at, length));
    return 0;
}

static int on_headers_complete(llhttp_t *parser)
{
    struct exchange *exchange = &((struct http_connection *)parser->data)->exchange;
    struct http_request *request = &exchange->request;
    parser->upgrade = 0; /* An offer of another protocol is ignored. */
    exchange->head_parsed = true;
    exchange->keep_alive = llhttp_should_keep_alive(parser);
    request->chunked = parser->flags & F_CHUNKED;
    request->has_length = parser->flags & F_CONTENT_LENGTH;
    request->content_length = request->has_length ? parser->content_length : 0;
    return 0;
}

static int on_body(llhttp_t *parser, const char *at, size_t length)
{
    struct http_connection *connection = parser->data;
    if (!connection->exchange.finished && length > 0)
        connection->server->handler->body(&connection->exchange.request, span_of(at, length));
    return 0;
}

static int on_message_complete(llhttp_t *parser)
{
    ((struct http_connection *)parser->data)->exchange.body_received = true;
    return HPE_PAUSED;
}

void http_parse_settings(llhttp_settings_t *settings)
{
    llhttp_settings_init(settings);
    settings->on_url = on_url;
    settings->on_header_field = on_header_field;
    settings->on_header_value = on_header_value;
    settings->on_headers_complete = on_headers_complete;
    settings->on_body = on_body;
    settings->on_message_complete = on_message_complete;
}

static void consume(struct span *input, size_t size)
{
    *input = span_of(input->data + size, input->len - size);
}

/* Sets `size` to the head's, or to 0 if its blank line has not come. Parsers disagree about folded
 * lines and bare line feeds, which lets a request hide inside another, so both are refused. */
static struct parse_fault measure_head(struct span input, size_t *scanned, size_t *size)
{
    *size = 0;
    if (input.data[0] < 'A' || input.data[0] > 'Z')
        return (struct parse_fault){400, "this is not a plain HTTP request"};
    const uint8_t *end = input.data + MIN(input.len, HTTP_HEAD_MAX);
    const uint8_t *at = input.data + *scanned;
    for (; (at = memchr(at, '\n', (size_t)(end - at))) != NULL; at++) {
        if (at[-1] != '\r')
            return (struct parse_fault){400, "a line does not end in CR LF"};
        if (at[-2] == '\n') {
            *size = (size_t)(at + 1 - input.data);
            return no_fault;
        }
        if (at + 1 < end && (at[1] == ' ' || at[1] == '\t'))
            return (struct parse_fault){400, "a header is folded over several lines"};
    }
    *scanned = input.len - 1;
    if (input.len >= HTTP_HEAD_MAX)
        return (struct parse_fault){431, "the request line and headers exceed 32 KiB"};
    return no_fault;
}

static enum http_method method_of(llhttp_method_t method)
{
    switch (method) {
    case HTTP_GET:
        return METHOD_GET;
    case HTTP_HEAD:
        return METHOD_HEAD;
    case HTTP_PUT:
        return METHOD_PUT;
    case HTTP_POST:
        return METHOD_POST;
    case HTTP_DELETE:
        return METHOD_DELETE;
    case HTTP_OPTIONS:
        return METHOD_OPTIONS;
    default:
        return METHOD_OTHER;
    }
}

static struct parse_fault adopt_head(struct http_connection *connection)
{
    struct http_request *request = &connection->exchange.request;
    const llhttp_t *parser = &connection->parser;
    request->method = method_of(parser->method);
    request->method_name = llhttp_method_name(parser->method);
    if (parser->http_major != 1)
        return (struct parse_fault){400, "only HTTP/1.0 and HTTP/1.1 are spoken here"};

    struct http_field *headers =
        arena_alloc(request->arena, request->headers.count * sizeof *headers);
    size_t hosts = 0, codings = 0;
    for (size_t i = 0; i < request->headers.count; i++) {
        struct http_field header = headers[i] = request->headers.items[i];
        span_lower(header.name);
        hosts += span_is(header.name, "host");
        codings += span_is(header.name, "transfer-encoding");
        if (span_is(header.name, "expect") && span_is_folded(header.value, "100-continue"))
            connection->exchange.expects_continue = parser->http_minor > 0;
        if (span_is(header.name, "transfer-encoding") && !span_is_folded(header.value, "chunked"))
            return (struct parse_fault){400, "the only transfer coding is 'chunked'"};
    }
    request->headers.items = headers;
    /* A proxy may find the end of such a body elsewhere (RFC 9112, section 6.1). */
    if (codings > 1 || (codings > 0 && parser->http_minor == 0))
        return (struct parse_fault){400, "Transfer-Encoding may appear once, and not in HTTP/1.0"};
    if (hosts > 1 || (hosts == 0 && parser->http_minor > 0))
        return (struct parse_fault){400, "a request must have one Host header"};
    return no_fault;
}

struct parse_fault http_parse_head(struct http_connection *connection, struct span *input)
{
    struct exchange *exchange = &connection->exchange;
    while (input->len > 0 && (input->data[0] == '\r' || input->data[0] == '\n'))
        consume(input, 1);
    if (input->len == 0)
        return no_fault;
    size_t size;
    struct parse_fault fault = measure_head(*input, &exchange->scanned, &size);
    if (size == 0)
        return fault;
    struct span head = arena_copy(&connection->arena, span_of(input->data, size));
    consume(input, size);

    llhttp_t *parser = &connection->parser;
    llhttp_init(parser, HTTP_REQUEST, &connection->server->settings);
    parser->data = connection;
    exchange->request.headers.items = connection->server->headers;
    llhttp_errno_t result = llhttp_execute(parser, (const char *)head.data, head.len);
    if (result == HPE_USER)
        return (struct parse_fault){431, "there are more than 256 headers"};
    if (result != HPE_OK && result != HPE_PAUSED)
        return (struct parse_fault){400, llhttp_get_error_reason(parser)};
    if (!exchange->head_parsed)
        return (struct parse_fault){400, "the headers are incomplete"};
    return adopt_head(connection);
}

struct parse_fault http_parse_body(struct http_connection *connection, struct span *input)
{
    llhttp_t *parser = &connection->parser;
    const char *start = (const char *)input->data;
    size_t size = MIN(input->len, READ_SIZE);
    llhttp_errno_t result = llhttp_execute(parser, start, size);
    if (result != HPE_OK && result != HPE_PAUSED)
        return (struct parse_fault){400, llhttp_get_error_reason(parser)};
    consume(input, result == HPE_OK ? size : (size_t)(llhttp_get_error_pos(parser) - start));
    return no_fault;
}

bool http_parse_query(struct span query, struct arena *arena, struct http_fields *parameters)
{
    size_t most = 0;
    for (struct span rest = query; rest.len > 0;)
        most += span_cut(&rest, '&').len > 0;
    if (most > HTTP_HEADERS_MAX)
        return false;
    *parameters =
        (struct http_fields){.items = arena_alloc(arena, most * sizeof(struct http_field))};
    while (query.len > 0) {
        struct span value = span_cut(&query, '&');
        if (value.len == 0)
            continue;
        struct span name = span_cut(&value, '=');
        struct http_field *field = &parameters->items[parameters->count];
        if (!percent_decode(name, true, arena, &field->name) ||
            !percent_decode(value, true, arena, &field->value))
            return false;
        parameters->count++;
    }
    return true;
}
