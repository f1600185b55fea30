/* Agents: the product's routing client, with or without a cache of its own, and users of it who
 * record what they do in the history. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Makes the machines. */
void clients_begin(size_t count);

/* Starts them. The first makes the bucket. */
void clients_start(void);
bool clients_have_bucket(void);

/* They work at random on so many keys, each user pausing for about `pause`, until told to rest. */
void clients_work(size_t key_count, uint64_t pause);
void clients_rest(void);

/* Each reads the key, or the first writes it. If that fails, so does the schedule. */
void clients_must_read(size_t key);
void clients_must_write(size_t key);

bool clients_are_idle(void);
