/* One line an event, on standard error, from any thread. Pass users' text through PRINTABLE. */
#pragma once

/* Names the process in every line. Call it before starting threads; `name` is borrowed. */
void log_set_name(const char *name);

__attribute__((format(printf, 2, 3))) void log_line(const char *level, const char *format, ...);

#define log_info(...) log_line("info", __VA_ARGS__)
#define log_warn(...) log_line("warning", __VA_ARGS__)
#define log_error(...) log_line("error", __VA_ARGS__)
