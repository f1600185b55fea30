/* Command lines: flags from setting tables, --help and --version. */
#pragma once

#include "common/options/setting.h"

/* Beside EXIT_SUCCESS and EXIT_FAILURE. */
#define EXIT_USAGE 2

/* A table, and the struct that it fills. Lists of groups end in {0}. */
struct cli_group {
    const struct setting *settings;
    void *target;
};

struct cli {
    const char *name;      /* "sacache get" */
    const char *arguments; /* "BUCKET/KEY [FILE]", or NULL */
    const char *summary;   /* One line. */
    const char *details;   /* More lines, or NULL. */
    const char *examples;  /* Lines, each ending in a newline. */
    int min_arguments, max_arguments;
};

/* Applies the defaults and then the flags, which may come before or after the arguments. Moves the
 * arguments to argv[0...], ends them with NULL, and returns their number. Exits after --help,
 * --version or wrong usage. */
int cli_parse(const struct cli *cli, const struct cli_group *groups, int argc, char **argv);

/* Reports wrong usage, and exits with EXIT_USAGE. */
__attribute__((noreturn, format(printf, 2, 3))) void cli_usage_error(const struct cli *cli,
                                                                     const char *format, ...);

/* Reports a failure, and returns EXIT_FAILURE. */
int cli_failure(const struct cli *cli, const struct error *error);
