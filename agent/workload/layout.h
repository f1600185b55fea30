/* The layouts of text traces: finding one from its first row, and reading rows by it. */
#pragma once

#include "agent/workload/workload.h"

struct layout {
    enum {
        LAYOUT_COLUMNS,
        LAYOUT_IBM_COS,
        LAYOUT_TWITTER
    } kind;
    char separator; /* ' ' stands for any run of blanks. */
    size_t fields, id, size;
    size_t least;     /* Fields that a row must have: empty ones at its end may be left off. */
    size_t operation; /* SIZE_MAX if there is no such column. */
};

enum layout_match {
    MATCH_NONE,
    MATCH_TITLE, /* Not a row, and not meant as one. */
    MATCH_HEADER,
    MATCH_ROW,
};

/* Whether the line is a comment, or has only blanks and separators. */
bool layout_skips(const char *line);

enum layout_match layout_detect(const char *line, const struct workload_options *options,
                                struct layout *layout);

/* Changes the line. WORKLOAD_END means that the row is not a read. */
enum workload_result layout_read(const struct layout *layout, char *line,
                                 struct workload_request *request, struct error *error);
