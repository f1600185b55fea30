/* sacache ls */
#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>

#include "agent/client/buckets.h"
#include "agent/commands/connection.h"

struct listing {
    struct connection connection;
    bool json;
    const char *delimiter;
    Pb__StoreRequest request;
    size_t printed;
};

static const struct setting flags[] = {
    SETTING(listing, "delimiter", TEXT, delimiter, "TEXT", NULL,
            "Roll keys up at this text, as folders"),
    SETTING(listing, "json", FLAG, json, NULL, NULL, "Print a JSON array"),
    {0},
};

static void print_json(const struct listing *listing, const Pb__Entry *entry, const char *name,
                       const char *time)
{
    json_t *exact = json_stringn((const char *)entry->name.data, entry->name.len);
    json_t *object = json_object();
    bool is_bucket = listing->request.bucket.len == 0;
    json_object_set_new(object,
                        is_bucket          ? "bucket"
                        : entry->is_prefix ? "prefix"
                                           : "key",
                        exact != NULL ? exact : json_string(name));
    if (!is_bucket && !entry->is_prefix) {
        json_object_set_new(object, "size", json_integer((json_int_t)entry->size));
        json_object_set_new(object, "etag", json_string(entry->etag));
    }
    if (!entry->is_prefix)
        json_object_set_new(object, "modified", json_string(time));
    fputs(listing->printed == 0 ? "[\n  " : ",\n  ", stdout);
    json_dumpf(object, stdout, 0);
    json_decref(object);
}

static void print_entry(struct listing *listing, const Pb__Entry *entry)
{
    char name[4 * KEY_MAX + 16], time[32] = "";
    printable(entry->name, name, sizeof name);
    time_t seconds = entry->modified_ms / 1000;
    struct tm utc;
    if (gmtime_r(&seconds, &utc) != NULL)
        strftime(time, sizeof time, "%FT%TZ", &utc);
    if (listing->json)
        print_json(listing, entry, name, time);
    else if (listing->request.bucket.len == 0)
        printf("%s  %s\n", time, name);
    else if (entry->is_prefix)
        printf("%20s  %12s  %s\n", "", "-", name);
    else
        printf("%s  %12" PRIu64 "  %s\n", time, entry->size, name);
    listing->printed++;
}

static void on_page(void *context, const Pb__StoreReply *page, const struct error *error)
{
    struct listing *listing = context;
    for (size_t i = 0; error == NULL && i < page->n_entries; i++)
        print_entry(listing, page->entries[i]);
    if (error == NULL && page->truncated && listing->request.bucket.len > 0 && !ferror(stdout)) {
        listing->request.list_objects->start_after = page->entries[page->n_entries - 1]->name;
        client_list(listing->connection.client, &listing->request, on_page, listing);
        return;
    }
    if (error == NULL && listing->json)
        puts(listing->printed == 0 ? "[]" : "\n]");
    connection_finish(&listing->connection, error);
}

static int run(int argc, char **argv)
{
    const struct cli *cli = &ls_command.cli;
    struct listing listing = {.delimiter = "", .request = PB__STORE_REQUEST__INIT};
    Pb__ListBuckets buckets = PB__LIST_BUCKETS__INIT;
    Pb__ListObjects objects = PB__LIST_OBJECTS__INIT;
    struct cli_group groups[] = {{flags, &listing}, CONNECTION_FLAGS(listing.connection), {0}};
    if (cli_parse(cli, groups, argc, argv) == 0) {
        listing.request.op_case = PB__STORE_REQUEST__OP_LIST_BUCKETS;
        listing.request.list_buckets = &buckets;
    } else {
        split_path(cli, argv[0], false, &listing.request.bucket, &objects.prefix);
        objects.delimiter = span_text(listing.delimiter);
        listing.request.op_case = PB__STORE_REQUEST__OP_LIST_OBJECTS;
        listing.request.list_objects = &objects;
    }
    connection_open(&listing.connection, cli);
    client_list(listing.connection.client, &listing.request, on_page, &listing);
    loop_run(listing.connection.loop);
    return connection_close(&listing.connection);
}

const struct command ls_command = {
    {"sacache ls", "[BUCKET[/PREFIX]]", "List the buckets, or the objects of one in byte order.",
     "Control characters and bytes that are not UTF-8 are shown as \\xNN.\n",
     "sacache ls\nsacache ls photos/2026/ --delimiter /\nsacache ls photos --json\n", 0, 1},
    run,
};
