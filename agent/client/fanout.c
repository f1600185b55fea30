#include "agent/client/fanout.h"

static void cancel(struct client_op *op)
{
    struct fanout *fanout = CONTAINER_OF(op, struct fanout, op);
    for (size_t i = 0; i < fanout->count; i++) {
        if (fanout->results[i].op != NULL)
            client_cancel(fanout->results[i].op);
    }
    arena_free(&fanout->arena);
    free(fanout);
}

static void on_result(void *context, const Pb__StoreReply *reply, const struct error *error)
{
    struct fanout_result *result = context;
    struct fanout *fanout = result->fanout;
    result->op = NULL;
    if (error != NULL)
        result->error = memcpy(arena_alloc(&fanout->arena, sizeof *error), error, sizeof *error);
    else
        result->reply = arena_clone(&fanout->arena, &reply->base);
    if (--fanout->pending == 0)
        fanout->round_over(fanout);
}

void fanout_again(struct fanout *fanout, void (*round_over)(struct fanout *fanout))
{
    fanout->round_over = round_over;
    fanout->pending = fanout->count;
    for (size_t i = 0; i < fanout->count; i++) {
        struct fanout_result *result = &fanout->results[i];
        *result = (struct fanout_result){.fanout = fanout};
        result->op = apply_start(fanout->client, i, fanout->request, NULL, on_result, result);
    }
}

struct client_op *fanout_start(struct client *client, const Pb__StoreRequest *request,
                               void (*round_over)(struct fanout *fanout), client_done_fn *done,
                               void *context)
{
    size_t count = client->cluster->storage_count;
    struct fanout *fanout = xmalloc(sizeof *fanout + count * sizeof *fanout->results);
    *fanout = (struct fanout){
        .op.cancel = cancel, .client = client, .done = done, .context = context, .count = count};
    fanout->request = arena_clone(&fanout->arena, &request->base);
    fanout_again(fanout, round_over);
    return &fanout->op;
}

const struct error *fanout_error(const struct fanout *fanout, Pb__Code excused)
{
    size_t excuses = 0;
    for (size_t i = 0; i < fanout->count; i++) {
        const struct error *error = fanout->results[i].error;
        if (error != NULL && error->code != excused)
            return error;
        excuses += error != NULL;
    }
    return excuses == fanout->count ? fanout->results[0].error : NULL;
}

void fanout_finish(struct fanout *fanout, const Pb__StoreReply *reply, const struct error *error)
{
    static const Pb__StoreReply empty = PB__STORE_REPLY__INIT;
    fanout->done(fanout->context, error != NULL ? NULL : reply != NULL ? reply : &empty, error);
    cancel(&fanout->op);
}
