/* Manual pages in roff, from the same tables as --help. They go to standard output. */
#pragma once

#include "common/options/cli.h"

/* From the title to the end of the options. */
void manual_begin(const struct cli *cli, const struct cli_group *groups);

/* Sections of the caller's own may go between the two. */
void manual_section(const char *title);
void manual_item(const char *term, const char *text);
void manual_settings(const char *prefix, const struct setting *table);

void manual_end(const struct cli *cli);
