/* sacache rm */
#include "agent/commands/connection.h"

static int run(int argc, char **argv)
{
    const struct cli *cli = &rm_command.cli;
    struct connection connection = {0};
    Pb__StoreRequest request = PB__STORE_REQUEST__INIT;
    Pb__Delete delete = PB__DELETE__INIT;
    cli_parse(cli, (struct cli_group[]){CONNECTION_FLAGS(connection), {0}}, argc, argv);
    split_path(cli, argv[0], true, &request.bucket, &request.key);
    request.op_case = PB__STORE_REQUEST__OP_DELETE;
    request.delete_ = &delete;
    connection_open(&connection, cli);
    client_apply(connection.client, &request, connection_done, &connection);
    loop_run(connection.loop);
    return connection_close(&connection);
}

const struct command rm_command = {
    {"sacache rm", "BUCKET/KEY", "Delete an object.", NULL, "sacache rm photos/cat.jpg\n", 1, 1},
    run,
};
