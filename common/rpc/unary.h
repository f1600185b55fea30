/* Channels to nodes, and unary calls on them. */
#pragma once

#include "common/base/error.h"
#include "common/loop/loop.h"

/* Readies the process for gRPC. Call it once, before loop_new(), and after any fork(). */
void rpc_init(void);

/* From now on our calls name this cluster, and our servers refuse calls that name another, so that
 * a wrong address gives an error and not another cluster's objects. Call it before any thread. */
void rpc_join_cluster(const char *name);

/* A connection of its own to HOST:PORT, made when first used. Free it with grpc_channel_destroy().
 */
grpc_channel *rpc_channel_new(const char *address);

/* Exactly one of `reply` and `error` is set, and it lasts until the function returns. */
typedef void rpc_done_fn(void *context, const ProtobufCMessage *reply, const struct error *error);

/* Calls a method, such as "/sacache.v1.Node/GetStats" (static text). It fails at once if the node
 * is unreachable. `done` always runs, later, on the loop: at the latest inside loop_free(). */
void rpc_call(struct loop *loop, grpc_channel *channel, const char *method,
              const ProtobufCMessage *request, const ProtobufCMessageDescriptor *reply_type,
              uint64_t timeout, rpc_done_fn *done, void *context);
