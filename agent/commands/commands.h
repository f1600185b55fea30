/* The subcommands of `sacache`. Each has a file that defines NAME_command. */
#pragma once

#include "common/options/cli.h"

struct command {
    struct cli cli;
    /* argv[0] is the subcommand's name. Returns the exit status. */
    int (*run)(int argc, char **argv);
};

/* In the order of `sacache --help`. */
#define COMMANDS(X) \
    X(init)         \
    X(certify)      \
    X(check)        \
    X(up)           \
    X(agent)        \
    X(mb)           \
    X(rb)           \
    X(put)          \
    X(get)          \
    X(rm)           \
    X(ls)           \
    X(purge)        \
    X(warm)         \
    X(bench)        \
    X(sim)          \
    X(stats)        \
    X(record)       \
    X(policy)       \
    X(moves)        \
    X(publish)      \
    X(members)

#define COMMAND_DECLARE(name) extern const struct command name##_command;
COMMANDS(COMMAND_DECLARE)
