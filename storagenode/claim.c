#include "storagenode/claim.h"

#include "common/rpc/methods.h"
#include "common/rpc/unary.h"
#include "sacache/v1/storage.pb-c.h"

#define ASK_TIMEOUT (2 * SECOND)

struct survey {
    const struct cluster *cluster;
    struct slot_set taken;
    struct error *error;
    bool failed;
};

struct question {
    struct survey *survey;
    const struct storage_node_config *node;
};

static void on_answer(void *context, const ProtobufCMessage *message, const struct error *error)
{
    const struct question *question = context;
    struct survey *survey = question->survey;
    const Pb__GetSlotsReply *reply = (const Pb__GetSlotsReply *)message;
    if (error != NULL) {
        error_set(survey->error, PB__CODE__UNAVAILABLE, "%s", error->message);
    } else if (strcmp(reply->cluster, survey->cluster->name) != 0 ||
               strcmp(reply->name, question->node->name) != 0 ||
               reply->owned.len != sizeof survey->taken) {
        error_set(survey->error, PB__CODE__UNAVAILABLE, "it is node '%s' of cluster '%s'",
                  PRINTABLE(span_text(reply->name)), PRINTABLE(span_text(reply->cluster)));
    } else {
        for (size_t i = 0; i < sizeof survey->taken; i++)
            survey->taken.bits[i] |= reply->owned.data[i];
        return;
    }
    error_prefix(survey->error, "%s at %s", question->node->name, question->node->address);
    survey->failed = true;
}

bool claim_slots(const struct cluster *cluster, size_t self, struct slot_set *slots,
                 struct error *error)
{
    struct survey survey = {.cluster = cluster, .error = error};
    struct question *questions = xcalloc(cluster->storage_count, sizeof *questions);
    struct loop *loop = loop_new();
    Pb__GetSlotsRequest request = PB__GET_SLOTS_REQUEST__INIT;
    grpc_channel *channels[CLUSTER_NODES_MAX] = {0};
    for (size_t i = 0; i < cluster->storage_count; i++) {
        if (i == self)
            continue;
        questions[i] = (struct question){&survey, &cluster->storages[i]};
        channels[i] = rpc_channel_new(cluster->storages[i].address);
        rpc_call(loop, channels[i], METHOD_GET_SLOTS, &request.base,
                 &pb__get_slots_reply__descriptor, ASK_TIMEOUT, on_answer, &questions[i]);
    }
    loop_free(loop);
    for (size_t i = 0; i < cluster->storage_count; i++) {
        if (channels[i] != NULL)
            grpc_channel_destroy(channels[i]);
    }
    free(questions);

    *slots = (struct slot_set){0};
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
        if (cluster->slot_owner[slot] == self && !slot_set_has(&survey.taken, slot))
            slot_set_add(slots, slot);
    }
    return !survey.failed;
}
