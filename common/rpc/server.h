/* A gRPC server whose methods each run on a loop of the caller's choice. Set it up and stop it from
 * a thread that runs none of them. */
#pragma once

#include "common/rpc/stream.h"

/* Call rpc_stream_serve() on the new stream. */
typedef void rpc_accept_fn(void *context, struct rpc_stream *stream);

/* Answers at once: returns a reply, in the arena or static, or NULL with the error set. */
typedef const ProtobufCMessage *rpc_unary_fn(void *context, const ProtobufCMessage *request,
                                             struct arena *arena, struct error *error);

/* Binds HOST:PORT. `loops` are all those that methods will run on; the first also answers the
 * health service and unknown methods. None may be running until rpc_server_start() has returned. */
struct rpc_server *rpc_server_new(const char *listen, struct loop *const *loops, size_t loop_count,
                                  struct error *error);

/* `path` is "/package.Service/Method". */
void rpc_server_add_stream(struct rpc_server *server, struct loop *loop, const char *path,
                           rpc_accept_fn *accept, void *context);
void rpc_server_add_unary(struct rpc_server *server, const char *path,
                          const ProtobufCMessageDescriptor *request_type, rpc_unary_fn *answer,
                          void *context);

void rpc_server_start(struct rpc_server *server);

/* What the health service says. It starts as not serving. The loops must be running. Serving also
 * tells systemd that the process is ready. */
void rpc_server_set_serving(struct rpc_server *server, bool serving);

/* These two wait for the first loop, so they are for other threads. The second calls a unary method
 * from inside the process, and returns a copy of its reply in the arena, or NULL. */
bool rpc_server_is_serving(struct rpc_server *server);
const ProtobufCMessage *rpc_server_ask(struct rpc_server *server, const char *path,
                                       const ProtobufCMessage *request, struct arena *arena);

/* Ends every call, so that each stream's handler hears `closed`, and frees the server. The loops
 * must be running. */
void rpc_server_stop(struct rpc_server *server);
