/* sacache purge */
#include "agent/client/buckets.h"
#include "agent/commands/connection.h"

static const struct setting flags[] = {
    {"prefix", SETTING_FLAG, 0, NULL, NULL, "Drop every key that starts with KEY", NULL, NULL},
    {0},
};

static int run(int argc, char **argv)
{
    const struct cli *cli = &purge_command.cli;
    struct connection connection = {0};
    Pb__StoreRequest request = PB__STORE_REQUEST__INIT;
    Pb__Purge purge = PB__PURGE__INIT;
    bool prefix = false;
    cli_parse(cli, (struct cli_group[]){{flags, &prefix}, CONNECTION_FLAGS(connection), {0}}, argc,
              argv);
    split_path(cli, argv[0], false, &request.bucket, &request.key);
    purge.prefix = prefix || request.key.len == 0 || request.key.data[request.key.len - 1] == '/';
    request.op_case = PB__STORE_REQUEST__OP_PURGE;
    request.purge = &purge;
    connection_open(&connection, cli);
    if (purge.prefix)
        client_apply_to_all(connection.client, &request, connection_done, &connection);
    else
        client_apply(connection.client, &request, connection_done, &connection);
    loop_run(connection.loop);
    return connection_close(&connection);
}

const struct command purge_command = {
    {"sacache purge", "BUCKET[/KEY]", "Drop the cached copies of an origin's objects.",
     "The next read asks the origin, which is not changed. A bare bucket, or a KEY that ends in a\n"
     "slash, is a prefix.\n",
     "sacache purge photos/cat.jpg\nsacache purge photos/2026/\nsacache purge logs/app- --prefix\n",
     1, 1},
    run,
};
