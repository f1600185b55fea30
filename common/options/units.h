/* Quantities as people write them. Units match in any letter case, after an optional space. */
#pragma once

#include <stdint.h>

#include "common/base/error.h"

/* 4096, 64KiB, 1.5GB. KB is 1,000 bytes and KiB is 1,024. A bare K, M, G or T is refused. */
bool parse_size(const char *text, uint64_t *bytes, struct error *error);

/* 100ns, 10ms, 2s, 5m, 1h, 7d. Only 0 needs no unit. */
bool parse_duration(const char *text, uint64_t *nanoseconds, struct error *error);

/* A size a second: 200MB/s. */
bool parse_rate(const char *text, uint64_t *bytes_per_second, struct error *error);

/* A whole number, not negative. */
bool parse_count(const char *text, uint64_t *count, struct error *error);

/* A finite decimal number. */
bool parse_real(const char *text, double *value, struct error *error);

/* A medium's latency and bandwidth: 10ms,200MB/s. All zero if none was given. */
struct medium {
    uint64_t latency;
    uint64_t bytes_per_second;
};

bool parse_medium(const char *text, struct medium *medium, struct error *error);

/* "1.5 MiB" and "12 ms", for people. The text lasts until the end of the enclosing block. */
#define UNIT_TEXT_MAX 32
#define SIZE_TEXT(bytes) format_size((double)(bytes), (char[UNIT_TEXT_MAX]){0})
#define DURATION_TEXT(nanoseconds) format_duration((double)(nanoseconds), (char[UNIT_TEXT_MAX]){0})
const char *format_size(double bytes, char out[UNIT_TEXT_MAX]);
const char *format_duration(double nanoseconds, char out[UNIT_TEXT_MAX]);
