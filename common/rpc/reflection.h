/* The standard service grpc.reflection.v1.ServerReflection, for server.c. It describes proto/. */
#pragma once

#include "common/base/arena.h"
#include "common/loop/loop.h"
#include "grpc_reflection/outline.pb-c.h"

struct reflection {
    struct loop *loop;
    bool (*serves)(void *context, const char *service);
    void *context;

    /* Zero at first, and filled by the first call. Free the arena once the loop has no calls. */
    struct arena arena;
    const Pb__OutlineSet *set;
    const Pb__OutlineFile **files;
    _Atomic size_t calls;
};

/* Takes over the call. */
void reflection_serve(struct reflection *reflection, grpc_call *call);
