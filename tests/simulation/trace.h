/* The story of a schedule, told only when it is replayed. Telling it draws no chance. */
#pragma once

#include "common/rpc/wire.h"

extern bool tracing;

/* A line, with the true time and the running machine. */
#define TRACE(...) (tracing ? trace_line(__VA_ARGS__) : (void)0)
__attribute__((format(printf, 1, 2))) void trace_line(const char *format, ...);

void trace_item(const char *sender, const struct wire_item *item);

/* Ends the process, because the product has broken a promise. */
__attribute__((noreturn, format(printf, 1, 2))) void violation(const char *format, ...);
