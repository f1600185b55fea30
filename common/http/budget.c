/* The memory that requests may hold, over all the servers that share a budget. */
#include "common/http/connection.h"

/* So little counts as part of the connection, which spares most requests a shared counter. */
#define UNCOUNTED_MAX (16 * KIB)
/* Larger requests leave an eighth of the budget to the smaller. */
#define SMALL_MAX MIB

bool http_reserve(struct http_request *request, size_t bytes)
{
    struct http_connection *connection = connection_of(request);
    struct http_budget *budget = connection->server->options.budget;
    if (budget == NULL || bytes <= MAX(UNCOUNTED_MAX, connection->reserved))
        return true;
    size_t more = bytes - connection->reserved;
    size_t limit = budget->limit - (bytes > SMALL_MAX ? budget->limit / 8 : 0);
    size_t used = budget->used;
    do {
        if (used + more > limit)
            return false;
    } while (!atomic_compare_exchange_weak(&budget->used, &used, used + more));
    connection->reserved = bytes;
    return true;
}

size_t http_send_footprint(const struct http_request *request, uint64_t length, size_t piece)
{
    size_t queued = MIN(length, SEND_WINDOW + piece);
    return request->secure ? 2 * queued : queued;
}

void http_budget_settle(struct http_connection *connection, bool request_over)
{
    if (request_over) {
        connection->reserved_earlier += connection->reserved;
        connection->reserved = 0;
    }
    size_t unsent = http_output_backlog(connection);
    if (connection->reserved_earlier > unsent) {
        connection->server->options.budget->used -= connection->reserved_earlier - unsent;
        connection->reserved_earlier = unsent;
    }
}
