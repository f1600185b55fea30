/* Independent reads whose popularity follows Zipf's law, in constant memory. An object's size has
 * nothing to do with its popularity. */
#pragma once

#include "agent/workload/workload.h"

/* Fails only if options->sizes is not understood. */
struct workload *zipf_open(const struct workload_options *options, struct error *error);
