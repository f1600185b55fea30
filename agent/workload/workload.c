#include "agent/workload/workload.h"

#include "agent/workload/trace.h"
#include "agent/workload/zipf.h"

#define FLAG(name, type, field, ...)                                                \
    {                                                                               \
        name, SETTING_##type, offsetof(struct workload_options, field), __VA_ARGS__ \
    }
const struct setting workload_flags[] = {
    FLAG("trace", TEXT, trace, "FILE", NULL, "Replay this trace; - is standard input", NULL, NULL),
    FLAG("id-column", TEXT, id_column, "NAME|N", NULL,
         "The trace's column of ids, by name or from 1", NULL, NULL),
    FLAG("size-column", TEXT, size_column, "NAME|N", NULL, "The trace's column of sizes", NULL,
         NULL),
    FLAG("zipf", REAL, zipf, "A", NULL, "Generate reads with this skew; 0 is uniform", "0", "10"),
    FLAG("objects", COUNT, objects, "N", "10000", "Objects to choose from", "1", "1000000000000"),
    FLAG("requests", COUNT, requests, "N", "100000", "Reads to generate", "1", NULL),
    FLAG("sizes", TEXT, sizes, "SIZE|registry|web", "4KiB", "The objects' sizes", NULL, NULL),
    FLAG("seed", COUNT, seed, "N", "1", "For the generator", NULL, NULL),
    {0},
};

struct workload *workload_open(const struct cli *cli, const struct workload_options *options,
                               struct error *error)
{
    if ((options->trace != NULL) == (options->zipf >= 0))
        cli_usage_error(cli, "give either --trace FILE or --zipf A");
    if ((options->id_column != NULL) != (options->size_column != NULL))
        cli_usage_error(cli, "--id-column and --size-column go together");
    if (options->trace != NULL)
        return trace_open(options, error);
    struct workload *workload = zipf_open(options, error);
    if (workload == NULL)
        cli_usage_error(cli, "--sizes: %s; or say registry or web", error->message);
    return workload;
}
