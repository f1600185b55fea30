/* A listening socket, which hands each connection to the server that has the fewest. That spreads
 * them evenly over threads, which SO_REUSEPORT does not, and a port in use stays an error. */
#pragma once

#include "common/base/error.h"
#include "common/http/server.h"

/* Binds HOST:PORT or [HOST]:PORT. A bare PORT or :PORT is on loopback, and port 0 is any free one.
 * Connections wait in the kernel until http_listener_start(). */
struct http_listener *http_listener_open(uv_loop_t *uv, const char *address, struct error *error);

/* The numeric HOST:PORT that was bound. */
const char *http_listener_address(const struct http_listener *listener);

/* Borrows the servers, which may run on other threads. A connection beyond `max_connections`, over
 * all of them, gets a 503 (without TLS) and is closed. */
void http_listener_start(struct http_listener *listener, struct http_server *const *servers,
                         size_t server_count, size_t max_connections);

/* The loop frees the listener later. */
void http_listener_close(struct http_listener *listener);
