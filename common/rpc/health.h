/* The standard service grpc.health.v1.Health, for server.c. It runs on one loop. */
#pragma once

#include "common/rpc/server.h"

struct health {
    struct loop *loop;
    bool serving;
    struct list watches;
    _Atomic size_t watch_count; /* Until each is freed. */
    bool (*knows)(void *context, const char *service);
    void *context;
};

/* The context is the struct health. */
rpc_unary_fn health_check;

/* Takes over the call. */
void health_watch(struct health *health, grpc_call *call, grpc_byte_buffer *request);

void health_set(struct health *health, bool serving);
