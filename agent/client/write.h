/* Writes an object, or one part of a multipart upload, of any length, through a bounded window.
 * Nothing is visible until the commit. See client.h for the rules of callbacks. */
#pragma once

#include "agent/client/client.h"

struct write_handler {
    /* There is room again, after write_append() returned false. */
    void (*drained)(void *context);

    /* The commit is done, with reply->written set; or the write has failed, perhaps before its
     * commit. No callback follows. */
    client_done_fn *end;
};

/* The most that a write of `length` bytes holds, apart from its share of the client's window. */
size_t write_footprint(uint64_t length);

/* Fails with OVERLOADED if such a write would join a long queue for its storage node. */
bool write_is_prompt(struct client *client, struct span bucket, struct span key, uint64_t length,
                     struct error *error);

/* Borrows the handler. Every write is closed by its caller. */
struct write *write_open(struct client *client, struct span bucket, struct span key,
                         const struct write_handler *handler, void *context);

/* Copies all of the bytes. Returns false when the window is full: wait for `drained` or `end`. */
bool write_append(struct write *write, struct span bytes);

/* Commits the bytes as the object. Sets the size and segments in its own copy of put->head, which
 * may be NULL. The ETag is the caller's to compute. */
void write_commit_object(struct write *write, const Pb__Put *put);

/* Commits the bytes as a part. Sets the segment in its own copy of `part`. */
void write_commit_part(struct write *write, const Pb__PutPart *part, uint32_t part_number);

/* At any time. No callback follows. Blocks that were never committed are collected later. */
void write_close(struct write *write);
