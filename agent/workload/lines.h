/* A source as lines of text, in UTF-8 or UTF-16 and with any line ends; or as binary records. */
#pragma once

#include "agent/workload/source.h"

#define LINE_MAX_BYTES (64U << 10)

enum encoding {
    ENCODING_BYTES,
    ENCODING_UTF16_LE,
    ENCODING_UTF16_BE,
    ENCODING_BINARY,
};

struct lines {
    struct source *source;
    enum encoding encoding;
    uint64_t number; /* Of the last line or record. */
    bool ended;
    size_t at, end;
    uint8_t buffer[2 * LINE_MAX_BYTES + 1];
};

/* Takes the source, even on failure, and finds the encoding. Close lines->source afterwards. An
 * `encoding` that is already ENCODING_BINARY is kept. */
bool lines_open(struct lines *lines, struct source *source, struct error *error);

/* The next line, which the caller may change; or NULL in `*line` at the end. */
bool lines_next(struct lines *lines, char **line, struct error *error);

/* The same for a record of `size` bytes. */
bool lines_next_record(struct lines *lines, size_t size, const uint8_t **record,
                       struct error *error);
