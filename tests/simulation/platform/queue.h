/* As much of gRPC's completion queue as the product's event loop waits in. */
#pragma once

#include "common/loop/loop.h"

/* Makes the loop run the task as a completion. From any machine, or between fibers. */
void queue_complete(struct loop *loop, struct task *task);
