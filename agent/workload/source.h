/* The bytes of a file or pipe, which may be compressed with gzip or zstd. */
#pragma once

#include "common/base/error.h"

/* "-" is standard input. Errors do not name the file. */
struct source *source_open(const char *path, struct error *error);
void source_close(struct source *source);

/* Reads `*size` bytes, or fewer only at the end, and sets `*size` to their number. */
bool source_read(struct source *source, uint8_t *out, size_t *size, struct error *error);
