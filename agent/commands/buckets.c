/* sacache mb, and sacache rb */
#include "agent/client/buckets.h"
#include "agent/commands/connection.h"

static int run(const struct cli *cli, int argc, char **argv,
               struct client_op *(*start)(struct client *, struct span, client_done_fn *, void *))
{
    struct connection connection = {0};
    struct span bucket, key;
    cli_parse(cli, (struct cli_group[]){CONNECTION_FLAGS(connection), {0}}, argc, argv);
    split_path(cli, argv[0], false, &bucket, &key);
    if (key.len > 0)
        cli_usage_error(cli, "a bucket's name has no '/'");
    connection_open(&connection, cli);
    start(connection.client, bucket, connection_done, &connection);
    loop_run(connection.loop);
    return connection_close(&connection);
}

static int run_mb(int argc, char **argv)
{
    return run(&mb_command.cli, argc, argv, client_create_bucket);
}

static int run_rb(int argc, char **argv)
{
    return run(&rb_command.cli, argc, argv, client_delete_bucket);
}

const struct command mb_command = {
    {"sacache mb", "BUCKET", "Make a bucket.",
     "A name has 3 to 63 lower-case letters, digits, dots and hyphens.\n", "sacache mb photos\n", 1,
     1},
    run_mb,
};

const struct command rb_command = {
    {"sacache rb", "BUCKET", "Remove an empty bucket.", NULL, "sacache rb photos\n", 1, 1},
    run_rb,
};
