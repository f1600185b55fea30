/* An S3 request that a storage node sends on to the bucket's origin, with both bodies streamed; see
 * forward.proto. See client.h for the rules of callbacks. */
#pragma once

#include "agent/client/client.h"
#include "common/cluster/placement.h"
#include "sacache/v1/forward.pb-c.h"

/* The most that one holds of its request's body, beyond what it was last given. */
#define FORWARD_FOOTPRINT (2 * MIB + 256 * KIB)

struct forward_result {
    const struct error *error; /* NULL if the whole answer has been delivered. */
    bool in_doubt;             /* The origin may yet apply the request. */
    /* The node cannot forward it, and nothing has been done: it is of the first release, or the
     * request is about an upload that Storage.Apply began. */
    bool needs_apply;
};

struct forward_handler {
    /* The node has accepted the request, or has room again. Send the body, and end it, even an
     * empty one. Not for a request that only reads and has no body. For a hold: it stands. */
    void (*ready)(void *context);

    void (*answer)(void *context, const Pb__ForwardAnswer *answer);
    void (*data)(void *context, const struct payload *data);

    /* No callback follows. */
    void (*end)(void *context, const struct forward_result *result);
};

/* Borrows the handler. Every one is closed by its caller. */
struct forward *forward_open(struct client *client, const Pb__ForwardStart *start,
                             const struct forward_handler *handler, void *context);

/* The same at one node, for a hold on a whole bucket. */
struct forward *forward_open_at(struct client *client, struct endpoint *node,
                                const Pb__ForwardStart *start,
                                const struct forward_handler *handler, void *context);

/* Copies the bytes. Returns false when it is time to wait for `ready`. Up to 4 MiB more are taken,
 * or 1 MiB before the request is accepted. If a later call returns true, the wait is over, and no
 * `ready` comes. */
bool forward_write(struct forward *forward, struct span bytes);

/* Lets the origin commit the body, so every check must have passed. For a hold: releases it. */
void forward_end_body(struct forward *forward, struct span trailer_value);

/* While paused, about 2 MiB more of the answer are delivered. */
void forward_pause(struct forward *forward, bool paused);

/* At any time. No callback follows. */
void forward_close(struct forward *forward);
