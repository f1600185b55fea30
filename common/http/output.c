/* Responses to the socket. What the kernel takes at once costs one writev and no allocation. */
#include "common/http/connection.h"

#define TEXT_KEPT (4 * KIB)

static void output_clear(struct http_output *output)
{
    payload_clear(&output->payload);
    output->text.len = 0;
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

static void on_written(uv_write_t *write, int status)
{
    struct http_connection *connection = CONTAINER_OF(write, struct http_connection, write);
    output_clear(&connection->writing);
    if (status < 0)
        http_connection_close(connection);
    else
        http_connection_run(connection);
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

/* Writes the buffers, and leaves to libuv what does not go at once. */
static bool write_buffers(struct http_connection *connection, uv_buf_t *buffers, unsigned count)
{
    uv_stream_t *stream = (uv_stream_t *)&connection->tcp;
    int result = uv_try_write(stream, buffers, count);
    if (result < 0 && result != UV_EAGAIN)
        return false;
    size_t sent = (size_t)MAX(result, 0);
    for (; count > 0 && sent >= buffers->len; buffers++, count--)
        sent -= buffers->len;
    if (count == 0) {
        output_clear(&connection->writing);
        return true;
    }
    buffers->base += sent;
    buffers->len -= sent;
    return uv_write(&connection->write, stream, buffers, count, on_written) == 0;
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
    if (output_size(writing) == 0)
        return true;
    connection->written += output_size(writing);

    uv_buf_t few[64];
    unsigned count = writing->payload.count + 1;
    uv_buf_t *buffers = count <= ARRAY_LEN(few) ? few : xmalloc(count * sizeof *buffers);
    buffers[0] = (uv_buf_t){.base = (char *)writing->text.data, .len = writing->text.len};
    for (unsigned i = 1; i < count; i++) {
        struct span bytes = payload_span(&writing->payload, i - 1);
        buffers[i] = (uv_buf_t){.base = (char *)bytes.data, .len = bytes.len};
    }
    bool ok = write_buffers(connection, buffers, count);
    if (buffers != few)
        free(buffers);
    return ok;
}
