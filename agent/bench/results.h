/* The benchmark's report, on standard output. */
#pragma once

#include "agent/admin/nodes.h"
#include "agent/bench/tally.h"

/* `before` and `after` list the same nodes, on either side of the phase. */
void results_print(const struct tally *tally, const struct node_list *before,
                   const struct node_list *after, bool json);
