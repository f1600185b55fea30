/* sacache warm */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "agent/client/buckets.h"
#include "agent/client/read.h"
#include "agent/commands/connection.h"

/* So many failures in a row mean that the rest would fail too. */
#define FAILURES_IN_A_ROW_MAX 32

struct warming {
    struct connection connection;
    uint64_t concurrency;
    bool json;

    Pb__StoreRequest request;
    struct arena arena;
    const Pb__StoreReply *page;
    size_t next; /* In the page. */
    bool listing, listed_all;
    uint64_t reading;

    uint64_t listed, listed_bytes, objects, bytes, failures, failures_in_a_row, began;
    struct timer progress;
};

struct object {
    struct warming *warming;
    struct read *read;
    char name[PRINTABLE_MAX];
};

static const struct setting flags[] = {
    SETTING(warming, "concurrency", COUNT, concurrency, "N", "16", "Objects to read at once", "1",
            "1024"),
    SETTING(warming, "json", FLAG, json, NULL, NULL, "Print the totals as JSON"),
    {0},
};

static void advance(struct warming *warming);

static void on_head(void *context, const Pb__Head *head)
{
    read_range(((struct object *)context)->read, 0, head->size);
}

static void on_data(void *context, const struct payload *data)
{
    ((struct object *)context)->warming->bytes += data->size;
}

/* An object that was deleted since it was listed needs no warming. */
static void on_end(void *context, const struct error *error)
{
    struct object *object = context;
    struct warming *warming = object->warming;
    bool failed = error != NULL && error->code != PB__CODE__NO_SUCH_KEY;
    if (failed)
        fprintf(stderr, "sacache warm: %s: %s\n", object->name, error->message);
    warming->objects += error == NULL;
    warming->failures += failed;
    warming->failures_in_a_row = failed ? warming->failures_in_a_row + 1 : 0;
    if (warming->failures_in_a_row == FAILURES_IN_A_ROW_MAX)
        connection_note(
            &warming->connection,
            &(struct error){error->code, "every read fails, so the rest were not tried"});
    warming->reading--;
    read_close(object->read);
    free(object);
    advance(warming);
}

static void on_page(void *context, const Pb__StoreReply *page, const struct error *error)
{
    struct warming *warming = context;
    warming->listing = false;
    connection_note(&warming->connection, error);
    if (error == NULL) {
        arena_reset(&warming->arena);
        warming->page = arena_clone(&warming->arena, &page->base);
        warming->next = 0;
        warming->listed_all = !page->truncated;
        warming->listed += page->n_entries;
        for (size_t i = 0; i < page->n_entries; i++) {
            warming->listed_bytes += page->entries[i]->size;
            warming->request.list_objects->start_after = warming->page->entries[i]->name;
        }
    }
    advance(warming);
}

static void advance(struct warming *warming)
{
    static const struct read_handler handler = {on_head, on_data, on_end};
    struct connection *connection = &warming->connection;
    size_t count = warming->page != NULL && !connection->failed ? warming->page->n_entries : 0;
    for (; warming->next < count && warming->reading < warming->concurrency; warming->reading++) {
        struct read_params params = {.bucket = warming->request.bucket,
                                     .key = warming->page->entries[warming->next++]->name};
        struct object *object = xmalloc(sizeof *object);
        object->warming = warming;
        printable(params.key, object->name, sizeof object->name);
        object->read = read_open(connection->client, &params, &handler, object);
    }
    if (warming->next >= count && !warming->listing && !warming->listed_all &&
        !connection->failed) {
        warming->listing = true;
        client_list(connection->client, &warming->request, on_page, warming);
    }
    if (warming->reading == 0 && !warming->listing)
        loop_stop(connection->loop);
}

static double seconds_of(const struct warming *warming)
{
    return (double)(clock_now() - warming->began) / SECOND;
}

static void on_progress(struct timer *timer)
{
    struct warming *warming = CONTAINER_OF(timer, struct warming, progress);
    const char *more = warming->listed_all ? "" : "+";
    bool terminal = isatty(STDERR_FILENO);
    fprintf(stderr, "%" PRIu64 " of %" PRIu64 "%s objects, %s of %s%s, %s/s%s", warming->objects,
            warming->listed, more, SIZE_TEXT(warming->bytes), SIZE_TEXT(warming->listed_bytes),
            more, SIZE_TEXT((double)warming->bytes / seconds_of(warming)),
            terminal ? "\033[K\r" : "\n");
    timer_start(warming->connection.loop, timer, clock_now() + (terminal ? SECOND / 4 : SECOND));
}

static int run(int argc, char **argv)
{
    const struct cli *cli = &warm_command.cli;
    struct warming warming = {.request = PB__STORE_REQUEST__INIT, .progress.fire = on_progress};
    struct connection *connection = &warming.connection;
    Pb__ListObjects range = PB__LIST_OBJECTS__INIT;
    cli_parse(cli, (struct cli_group[]){{flags, &warming}, CONNECTION_FLAGS(*connection), {0}},
              argc, argv);
    split_path(cli, argv[0], false, &warming.request.bucket, &range.prefix);
    warming.request.op_case = PB__STORE_REQUEST__OP_LIST_OBJECTS;
    warming.request.list_objects = &range;
    connection_open(connection, cli);
    warming.began = clock_now();
    timer_start(connection->loop, &warming.progress, warming.began + SECOND / 4);
    advance(&warming);
    loop_run(connection->loop);
    if (warming.listed > 0)
        on_progress(&warming.progress);
    timer_stop(connection->loop, &warming.progress);
    arena_free(&warming.arena);
    if (isatty(STDERR_FILENO))
        fputs("\033[K", stderr);

    if (warming.json)
        printf("{\"objects\": %" PRIu64 ", \"bytes\": %" PRIu64 ", \"errors\": %" PRIu64
               ", \"seconds\": %.3f}\n",
               warming.objects, warming.bytes, warming.failures, seconds_of(&warming));
    else if (warming.page != NULL)
        printf("read %" PRIu64 " objects, %s, in %.1f s\n", warming.objects,
               SIZE_TEXT(warming.bytes), seconds_of(&warming));
    struct error error;
    error_set(&error, PB__CODE__INTERNAL, "%" PRIu64 " objects could not be read",
              warming.failures);
    connection_note(connection, warming.failures > 0 ? &error : NULL);
    return connection_close(connection);
}

const struct command warm_command = {
    {"sacache warm", "BUCKET[/PREFIX]", "Load objects into the caches, by reading them.",
     "A cache with room keeps them all. A full one admits them by its policy, as for any read.\n",
     "sacache warm models/llama/\nsacache warm photos --concurrency 64\n", 1, 1},
    run,
};
