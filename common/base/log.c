#include "common/base/log.h"

#include <stdarg.h>
#include <stdio.h>

#include "common/base/clock.h"

static const char *process_name = "sacache";

void log_set_name(const char *name)
{
    process_name = name;
}

void log_line(const char *level, const char *format, ...)
{
    char text[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);

    int64_t now_ms = clock_wall_ms();
    time_t seconds = now_ms / 1000;
    struct tm utc;
    char stamp[32];
    strftime(stamp, sizeof stamp, "%FT%T", gmtime_r(&seconds, &utc));
    fprintf(stderr, "%s.%03dZ %s %s: %s\n", stamp, (int)(now_ms % 1000), process_name, level, text);
}
