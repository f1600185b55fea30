/* Runs a loop inside a libuv loop, in place of loop_run(). gRPC offers no descriptor to poll, so a
 * helper thread waits in the completion queue and hands the completions over. */
#pragma once

#include <uv.h>

#include "common/loop/loop.h"

/* Call it on the thread that will call uv_run(), before any other thread knows the loop. */
struct loop_uv *loop_uv_attach(struct loop *loop, uv_loop_t *uv);

/* Joins the helper and closes the libuv handles, which uv_run() then frees. No other thread may
 * post from here on. Call loop_free() after uv_run() has returned. */
void loop_uv_detach(struct loop_uv *attachment);
