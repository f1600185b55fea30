#include "agent/workload/zipf.h"

#include <math.h>
#include <strings.h>

#include "common/base/alloc.h"
#include "common/base/random.h"

struct zipf {
    struct workload workload;
    struct rng rng;
    uint64_t salt, fixed_size;
    double exponent, objects, low, high;
    uint64_t (*draw_size)(struct rng *rng);
};

static uint64_t log_normal(struct rng *rng, double median, double sigma, double limit)
{
    double radius = sqrt(-2 * log(1 - rng_unit(rng)));
    return (uint64_t)fmax(fmin(median * exp(sigma * radius * cos(2 * M_PI * rng_unit(rng))), limit),
                          1);
}

static uint64_t web_size(struct rng *rng)
{
    return log_normal(rng, 6 * KIB, 1.5, 16 * MIB);
}

/* Manifests and configurations, and layers. */
static uint64_t registry_size(struct rng *rng)
{
    return rng_unit(rng) < 0.55 ? log_normal(rng, 2 * KIB, 1, MIB)
                                : log_normal(rng, 256 * KIB, 2, 512 * MIB);
}

/* The integral of x^-exponent from 1, and its inverse. */
static double area(const struct zipf *zipf, double x)
{
    double k = 1 - zipf->exponent;
    return fabs(k) < 1e-9 ? log(x) : expm1(k * log(x)) / k;
}

static double area_inverse(const struct zipf *zipf, double value)
{
    double k = 1 - zipf->exponent;
    return exp(fabs(k) < 1e-9 ? value : log1p(fmax(k * value, -1)) / k);
}

/* Rejection-inversion (Hörmann and Derflinger, 1996): rank r owns a stretch of the area, of length
 * r^-exponent, that ends at r + 1/2. A draw that falls between two stretches is repeated. */
static uint64_t draw_rank(struct zipf *zipf)
{
    for (;;) {
        double value = zipf->low + rng_unit(&zipf->rng) * (zipf->high - zipf->low);
        double rank = fmin(fmax(round(area_inverse(zipf, value)), 1), zipf->objects);
        if (value >= area(zipf, rank + 0.5) - pow(rank, -zipf->exponent))
            return (uint64_t)rank;
    }
}

static enum workload_result next(struct workload *workload, struct workload_request *request,
                                 struct error *error)
{
    struct zipf *zipf = CONTAINER_OF(workload, struct zipf, workload);
    (void)error;
    request->id = mix64(draw_rank(zipf) + zipf->salt);
    request->size =
        zipf->draw_size ? zipf->draw_size(&(struct rng){request->id}) : zipf->fixed_size;
    return WORKLOAD_REQUEST;
}

static void close_zipf(struct workload *workload)
{
    free(CONTAINER_OF(workload, struct zipf, workload));
}

struct workload *zipf_open(const struct workload_options *options, struct error *error)
{
    struct zipf zipf = {.workload = {next, close_zipf},
                        .rng = {options->seed},
                        .salt = mix64(~options->seed),
                        .exponent = options->zipf,
                        .objects = (double)options->objects};
    if (strcasecmp(options->sizes, "web") == 0)
        zipf.draw_size = web_size;
    else if (strcasecmp(options->sizes, "registry") == 0)
        zipf.draw_size = registry_size;
    else if (!parse_size(options->sizes, &zipf.fixed_size, error))
        return NULL;
    zipf.low = area(&zipf, 1.5) - 1;
    zipf.high = area(&zipf, zipf.objects + 0.5);
    return &((struct zipf *)xmemdup(&zipf, sizeof zipf))->workload;
}
