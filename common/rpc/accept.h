/* Which connections a gRPC listener takes. It has no setting for that, and in gRPC 1.51 one failure
 * of accept4(), such as EMFILE, stops it for good. It also cannot be handed TLS connections from a
 * listener of ours. So accept.c defines accept4() itself, and gRPC is linked to that. */
#pragma once

#include <stddef.h>
#include <sys/socket.h>

/* Call it before a server starts. Connections past `most`, or past what the limit on open files
 * leaves room for, are closed at once. */
void accept_limit(size_t most);

/* The system's own accept4(), for other listeners. */
int accept_plainly(int listener, struct sockaddr *address, socklen_t *size, int flags);
