/* Tells ThreadSanitizer of orderings that gRPC provides, which it cannot see for itself.
 *
 * What a thread did before handoff_give() comes before what another does after handoff_take() with
 * the same address. In any other build, both are nothing.
 *
 * handoff_unref() is grpc_slice_unref(), for a slice that other threads may have held. Its hidden
 * counter puts their reads before the free(). */
#pragma once

#include <grpc/slice.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>

#define handoff_give(address) __tsan_release(address)
#define handoff_take(address) __tsan_acquire(address)

/* The run-time library has these, but no header does. */
void AnnotateIgnoreWritesBegin(const char *file, int line);
void AnnotateIgnoreWritesEnd(const char *file, int line);

static inline void handoff_unref(grpc_slice slice)
{
    AnnotateIgnoreWritesBegin(__FILE__, __LINE__);
    grpc_slice_unref(slice);
    AnnotateIgnoreWritesEnd(__FILE__, __LINE__);
}
#else
#define handoff_give(address) ((void)(address))
#define handoff_take(address) ((void)(address))
#define handoff_unref(slice) grpc_slice_unref(slice)
#endif
