/* Feeds one pass over a workload to many models, on all the cores. */
#pragma once

#include "agent/sim/model.h"
#include "agent/workload/workload.h"

/* The models get the requests in runs of `run_length`. They all have this topology. */
bool sim_run(struct workload *workload, struct topology *topology, struct model **models,
             size_t count, size_t run_length, struct error *error);
