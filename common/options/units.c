#include "common/options/units.h"

#include <ctype.h>
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <strings.h>

#include "common/base/alloc.h"
#include "common/base/clock.h"

struct unit {
    const char *name;
    uint64_t scale;
};

static const struct unit size_units[] = {
    {"B", 1},  {"KiB", KIB}, {"MiB", MIB},    {"GiB", GIB},       {"TiB", KIB *GIB},
    {"", 1},   {"KB", 1000}, {"MB", 1000000}, {"GB", 1000000000}, {"TB", 1000000000000},
    {NULL, 0},
};
#define SIZE_UNITS_SHOWN 5

static const struct unit duration_units[] = {
    {"ns", 1},          {"us", MICROSECOND},  {"ms", MILLISECOND},   {"s", SECOND},
    {"m", 60 * SECOND}, {"h", 3600 * SECOND}, {"d", 86400 * SECOND}, {"min", 60 * SECOND},
    {NULL, 0},
};
#define DURATION_UNITS_SHOWN 7

static bool refuse(const char *text, const char *expected, struct error *error)
{
    return FAIL(error, INVALID, "'%s' is not %s", PRINTABLE(span_text(text)), expected);
}

/* Reads a number and one of the units, which take up all of `text`. */
static bool scaled(struct span text, const struct unit *units, uint64_t *value)
{
    char copy[64];
    if (text.len >= sizeof copy)
        return false;
    *span_put(copy, text) = '\0';

    const char *start = copy + strspn(copy, " ");
    size_t digits = strspn(start, "0123456789.");
    char *end;
    long double number = strtold(start, &end);
    if (digits == 0 || end != start + digits)
        return false;
    end += strspn(end, " ");
    for (const struct unit *unit = units; unit->name != NULL; unit++) {
        if (strcasecmp(end, unit->name) != 0)
            continue;
        long double exact = number * unit->scale;
        /* "1.000" with no unit may be a thousand, so a fraction needs a larger unit. */
        if (exact >= 0x1p63L || (unit->scale == 1 && memchr(start, '.', digits) != NULL))
            return false;
        *value = (uint64_t)(exact + 0.5L);
        return true;
    }
    return false;
}

bool parse_size(const char *text, uint64_t *bytes, struct error *error)
{
    return scaled(span_text(text), size_units, bytes) ||
           refuse(text, "a size, such as 4096, 64KiB or 1GB", error);
}

bool parse_duration(const char *text, uint64_t *nanoseconds, struct error *error)
{
    return scaled(span_text(strcmp(text, "0") == 0 ? "0s" : text), duration_units, nanoseconds) ||
           refuse(text, "a duration, such as 500ms, 2s or 1h", error);
}

bool parse_rate(const char *text, uint64_t *bytes_per_second, struct error *error)
{
    size_t length = strlen(text);
    return (length > 2 && strcasecmp(text + length - 2, "/s") == 0 &&
            scaled(span_of(text, length - 2), size_units, bytes_per_second)) ||
           refuse(text, "a rate, such as 200MB/s", error);
}

bool parse_count(const char *text, uint64_t *count, struct error *error)
{
    char *end;
    errno = 0;
    *count = strtoull(text, &end, 10);
    return (isdigit((unsigned char)text[0]) && *end == '\0' && errno == 0) ||
           refuse(text, "a whole number", error);
}

bool parse_real(const char *text, double *value, struct error *error)
{
    char *end;
    *value = strtod(text, &end);
    return (end != text && *end == '\0' && isfinite(*value)) ||
           refuse(text, "a number, such as 0.99", error);
}

bool parse_medium(const char *text, struct medium *medium, struct error *error)
{
    const char *comma = strchr(text, ',');
    return (comma != NULL &&
            scaled(span_of(text, (size_t)(comma - text)), duration_units, &medium->latency) &&
            parse_rate(comma + 1, &medium->bytes_per_second, error) &&
            medium->bytes_per_second > 0) ||
           refuse(text, "a latency and a bandwidth, such as 10ms,200MB/s", error);
}

static const char *format_scaled(double value, const struct unit *units, size_t count, char *out)
{
    size_t i = 0;
    while (i + 1 < count && value >= (double)units[i + 1].scale)
        i++;
    value /= (double)units[i].scale;
    int decimals = i == 0 || value >= 100 || value == floor(value) ? 0 : value >= 10 ? 1 : 2;
    snprintf(out, UNIT_TEXT_MAX, "%.*f %s", decimals, value, units[i].name);
    return out;
}

const char *format_size(double bytes, char out[UNIT_TEXT_MAX])
{
    return format_scaled(bytes, size_units, SIZE_UNITS_SHOWN, out);
}

const char *format_duration(double nanoseconds, char out[UNIT_TEXT_MAX])
{
    return format_scaled(nanoseconds, duration_units, DURATION_UNITS_SHOWN, out);
}
