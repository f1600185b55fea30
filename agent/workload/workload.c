#include "agent/workload/workload.h"

#include <math.h>

#include "agent/workload/trace.h"
#include "agent/workload/zipf.h"
#include "common/base/alloc.h"

#define DEFAULT_REQUESTS 100000

const struct setting workload_flags[] = {
    SETTING(workload_options, "trace", TEXT, trace, "FILE", NULL,
            "Replay this trace; - is standard input"),
    SETTING(workload_options, "format", CHOICE, format, TRACE_FORMATS, "auto",
            "The trace's layout"),
    SETTING(workload_options, "id-column", TEXT, id_column, "NAME|N", NULL,
            "The trace's column of ids, by name or from 1"),
    SETTING(workload_options, "size-column", TEXT, size_column, "NAME|N", NULL,
            "The trace's column of sizes"),
    SETTING(workload_options, "operation-column", TEXT, operation_column, "NAME|N|none", NULL,
            "The column that tells reads from the rest"),
    SETTING(workload_options, "zipf", REAL, zipf, "A", NULL,
            "Generate reads with this skew; 0 is uniform", "0", "10"),
    SETTING(workload_options, "objects", COUNT, objects, "N", "10000", "Objects to choose from",
            "1", "1000000000000"),
    SETTING(workload_options, "requests", COUNT, requests, "N", NULL,
            "Reads to generate (default 100000), or the most to take from a trace", "1"),
    SETTING(workload_options, "sizes", TEXT, sizes, "SIZE|registry|web", "4KiB",
            "The objects' sizes"),
    SETTING(workload_options, "seed", COUNT, seed, "N", "1", "For the generator"),
    SETTING(workload_options, "scale-sizes", REAL, scale_sizes, "FACTOR", "1",
            "Multiply every size by this", "0.000001", "1000"),
    {0},
};

/* Applies --requests and --scale-sizes to a trace or a generator. */
struct shaped {
    struct workload workload;
    struct workload *source;
    uint64_t left;
    double scale;
};

static enum workload_result next(struct workload *workload, struct workload_request *request,
                                 struct error *error)
{
    struct shaped *shaped = CONTAINER_OF(workload, struct shaped, workload);
    if (shaped->left == 0)
        return WORKLOAD_END;
    shaped->left--;
    enum workload_result result = shaped->source->next(shaped->source, request, error);
    if (result == WORKLOAD_REQUEST && shaped->scale != 1)
        request->size = (uint64_t)fmin(ceil((double)request->size * shaped->scale), 0x1p62);
    return result;
}

static void close_shaped(struct workload *workload)
{
    struct shaped *shaped = CONTAINER_OF(workload, struct shaped, workload);
    shaped->source->close(shaped->source);
    free(shaped);
}

struct workload *workload_open(const struct cli *cli, const struct workload_options *options,
                               struct error *error)
{
    bool traced = options->trace != NULL;
    if (traced == (options->zipf >= 0))
        cli_usage_error(cli, "give either --trace FILE or --zipf A");
    if ((options->id_column != NULL || options->size_column != NULL) &&
        options->format != TRACE_AUTO && options->format != TRACE_CSV)
        cli_usage_error(cli, "only --format csv has columns to choose");
    struct shaped shaped = {.workload = {next, close_shaped},
                            .source = (traced ? trace_open : zipf_open)(options, error),
                            .left = traced ? UINT64_MAX : DEFAULT_REQUESTS,
                            .scale = options->scale_sizes};
    if (shaped.source == NULL && !traced)
        cli_usage_error(cli, "--sizes: %s; or say registry or web", error->message);
    if (shaped.source == NULL)
        return NULL;
    if (options->requests > 0)
        shaped.left = options->requests;
    return &((struct shaped *)xmemdup(&shaped, sizeof shaped))->workload;
}
