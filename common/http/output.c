/* Responses to the socket. What the kernel takes at once costs one writev and no allocation. */
#include "common/http/connection.h"

#define TEXT_KEPT (4 * KIB)
/* Small responses wait while the kernel copies a large one, so that goes in turns. Turns cost
 * system calls, so they are taken only for a while after each small response. */
#define SMALL_BYTES (32 * KIB)
#define TURNS_LAST_MS 250
#define TURN_BYTES (128 * KIB)
#define TURN_BUFFERS 256

static void output_clear(struct http_output *output)
{
    payload_clear(&output->payload);
    output->text.len = output->handed_over = 0;
    if (output->text.capacity > TEXT_KEPT)
        text_free(&output->text);
}

void http_output_free(struct http_output *output)
{
    payload_clear(&output->payload);
    text_free(&output->text);
}

size_t http_output_backlog(const struct http_connection *connection)
{
    return output_size(&connection->queued) + output_size(&connection->writing);
}

static bool encrypt_queued(struct http_connection *connection)
{
    struct http_output *queued = &connection->queued;
    bool ok = tls_send(connection->tls, text_span(&queued->text));
    for (size_t i = 0; ok && i < queued->payload.count; i++)
        ok = tls_send(connection->tls, payload_span(&queued->payload, i));
    output_clear(queued);
    if (connection->phase == PHASE_LINGER)
        tls_end(connection->tls);
    return ok && tls_take(connection->tls, &connection->writing.text);
}

static bool write_turn(struct http_connection *connection);

static void on_written(uv_write_t *write, int status)
{
    struct http_connection *connection = CONTAINER_OF(write, struct http_connection, write);
    if (status < 0 || connection->phase == PHASE_CLOSED || !write_turn(connection))
        http_connection_close(connection);
    else
        http_connection_run(connection);
}

/* Points the buffers at the bytes of the next turn, and returns how many it used. */
static unsigned take_turn(struct http_output *output, bool is_brief, uv_buf_t buffers[TURN_BUFFERS])
{
    unsigned count = 0;
    size_t skip = output->handed_over, left = output_size(output) - skip;
    size_t room = is_brief && left >= TURN_BYTES * 3 / 2 ? TURN_BYTES : left;
    for (size_t i = 0; i <= output->payload.count && room > 0 && count < TURN_BUFFERS; i++) {
        struct span bytes =
            i == 0 ? text_span(&output->text) : payload_span(&output->payload, i - 1);
        skip -= take_bytes(&bytes, skip).len;
        bytes.len = MIN(bytes.len, room);
        if (bytes.len > 0)
            buffers[count++] = (uv_buf_t){.base = (char *)bytes.data, .len = bytes.len};
        room -= bytes.len;
        output->handed_over += bytes.len;
    }
    return count;
}

/* libuv calls back only after the other connections have had their turns, so a last turn that the
 * kernel takes at once goes round it. */
static bool write_turn(struct http_connection *connection)
{
    struct http_output *writing = &connection->writing;
    uv_stream_t *stream = (uv_stream_t *)&connection->tcp;
    uv_buf_t all[TURN_BUFFERS], *buffers = all;
    size_t before = writing->handed_over;
    struct http_server *server = connection->server;
    if (before == 0 && output_size(writing) <= SMALL_BYTES)
        server->turns_until_ms = uv_now(server->uv) + TURNS_LAST_MS;
    unsigned count = take_turn(writing, uv_now(server->uv) < server->turns_until_ms, all);
    connection->written += writing->handed_over - before;
    if (count > 0 && writing->handed_over == output_size(writing)) {
        int result = uv_try_write(stream, buffers, count);
        if (result < 0 && result != UV_EAGAIN)
            return false;
        size_t sent = (size_t)MAX(result, 0);
        for (; count > 0 && sent >= buffers->len; buffers++, count--)
            sent -= buffers->len;
        if (count > 0) {
            buffers->base += sent;
            buffers->len -= sent;
        }
    }
    if (count > 0)
        return uv_write(&connection->write, stream, buffers, count, on_written) == 0;
    output_clear(writing);
    return true;
}

bool http_output_flush(struct http_connection *connection)
{
    struct http_output *writing = &connection->writing;
    if (output_size(writing) > 0 || connection->output_ended)
        return true;
    if (connection->tls != NULL) {
        if (!encrypt_queued(connection))
            return false;
    } else if (output_size(&connection->queued) > 0) {
        struct http_output empty = *writing;
        *writing = connection->queued;
        connection->queued = empty;
    }
    return output_size(writing) == 0 || write_turn(connection);
}
