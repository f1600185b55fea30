#include "common/http/date.h"

#include <time.h>

/* gmtime() and timegm() take a process-wide lock, which every response would contend for. */

#define DAY 86400
#define LAST_SECOND 253402300799 /* Of the year 9999. */

struct civil {
    int year, month, day; /* The last two from 1. */
    int hour, minute, second, weekday;
};

static int64_t days_before_year(int year)
{
    int64_t past = year - 1;
    return past * 365 + past / 4 - past / 100 + past / 400 - 719162;
}

/* Month 13 gives the length of the year. */
static int days_before_month(int year, int month)
{
    static const int days[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    bool leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    return days[month - 1] + (leap && month > 2);
}

static struct civil civil_of(int64_t seconds)
{
    seconds = MIN(MAX(seconds, 0), LAST_SECOND);
    int64_t days = seconds / DAY;
    int year = 1970 + (int)(days / 366);
    while (days_before_year(year + 1) <= days)
        year++;
    int day = (int)(days - days_before_year(year));
    int month = day / 31 + 1;
    if (day >= days_before_month(year, month + 1))
        month++;
    int time = (int)(seconds % DAY);
    return (struct civil){.year = year,
                          .month = month,
                          .day = day - days_before_month(year, month) + 1,
                          .hour = time / 3600,
                          .minute = time / 60 % 60,
                          .second = time % 60,
                          .weekday = (int)((days + 4) % 7)};
}

static bool seconds_of(struct civil c, int64_t *seconds)
{
    if (c.year < 1 || c.month < 1 || c.month > 12 || c.day < 1 || c.hour > 23 || c.minute > 59 ||
        c.second > 60)
        return false;
    int day = days_before_month(c.year, c.month) + c.day - 1;
    *seconds = (days_before_year(c.year) + day) * DAY + c.hour * 3600 + c.minute * 60 + c.second;
    return day < days_before_month(c.year, c.month + 1);
}

/* Writes the digits and then `after`, unless that is NUL. */
static char *put(char *out, int number, int width, char after)
{
    for (int i = width - 1; i >= 0; i--, number /= 10)
        out[i] = (char)('0' + number % 10);
    if (after != '\0')
        out[width++] = after;
    return out + width;
}

static char *put_time(char *out, struct civil c, char between, char after)
{
    return put(put(put(out, c.hour, 2, between), c.minute, 2, between), c.second, 2, after);
}

void date_format_http(int64_t seconds, char out[HTTP_DATE_SIZE])
{
    static const char weekdays[] = "Sun, Mon, Tue, Wed, Thu, Fri, Sat, ";
    static const char months[] = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec ";
    struct civil c = civil_of(seconds);
    char *at = put(mempcpy(out, &weekdays[5 * c.weekday], 5), c.day, 2, ' ');
    at = put(mempcpy(at, &months[4 * (c.month - 1)], 4), c.year, 4, ' ');
    span_put(put_time(at, c, ':', ' '), LITERAL("GMT"));
}

void text_add_iso_date(struct text *text, int64_t milliseconds)
{
    struct civil c = civil_of(milliseconds / 1000);
    char date[24];
    char *at = put(put(put(date, c.year, 4, '-'), c.month, 2, '-'), c.day, 2, 'T');
    put(put_time(at, c, ':', '.'), (int)(MAX(milliseconds, 0) % 1000), 3, 'Z');
    text_add(text, span_of(date, sizeof date));
}

void date_format_compact(int64_t seconds, char out[COMPACT_DATE_SIZE])
{
    struct civil c = civil_of(seconds);
    put_time(put(put(put(out, c.year, 4, 0), c.month, 2, 0), c.day, 2, 'T'), c, 0, 'Z');
}

bool date_parse_compact(struct span date, int64_t *seconds)
{
    uint64_t day, time;
    return date.len == COMPACT_DATE_SIZE && date.data[8] == 'T' && date.data[15] == 'Z' &&
           decimal_decode(span_of(date.data, 8), &day) &&
           decimal_decode(span_of(date.data + 9, 6), &time) &&
           seconds_of((struct civil){.year = day / 10000,
                                     .month = day / 100 % 100,
                                     .day = day % 100,
                                     .hour = time / 10000,
                                     .minute = time / 100 % 100,
                                     .second = time % 100},
                      seconds);
}

bool date_parse_http(struct span date, int64_t *seconds)
{
    static const char *const formats[] = {"%a, %d %b %Y %T GMT",   "%a, %d %b %Y %T +0000",
                                          "%a, %d %b %Y %T -0000", "%a, %d %b %Y %T UTC",
                                          "%A, %d-%b-%y %T GMT",   "%a %b %e %T %Y"};
    char string[64];
    if (date.len >= sizeof string)
        return false;
    *span_put(string, date) = '\0';
    for (size_t i = 0; i < ARRAY_LEN(formats); i++) {
        struct tm tm = {0};
        if (strptime(string, formats[i], &tm) == string + date.len)
            return seconds_of((struct civil){.year = tm.tm_year + 1900,
                                             .month = tm.tm_mon + 1,
                                             .day = tm.tm_mday,
                                             .hour = tm.tm_hour,
                                             .minute = tm.tm_min,
                                             .second = tm.tm_sec},
                              seconds);
    }
    return false;
}
