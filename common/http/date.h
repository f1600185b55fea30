/* Dates in HTTP and S3, all in UTC. Times are counted from 1970. */
#pragma once

#include "common/http/text.h"

/* Sun, 06 Nov 1994 08:49:37 GMT */
#define HTTP_DATE_SIZE 29
void date_format_http(int64_t seconds, char out[HTTP_DATE_SIZE]);

/* 1994-11-06T08:49:37.000Z */
void text_add_iso_date(struct text *text, int64_t milliseconds);

/* 19941106T084937Z */
#define COMPACT_DATE_SIZE 16
void date_format_compact(int64_t seconds, char out[COMPACT_DATE_SIZE]);
bool date_parse_compact(struct span date, int64_t *seconds);

/* Reads the three forms of RFC 9110, and the first with a zone of +0000, -0000 or UTC. */
bool date_parse_http(struct span date, int64_t *seconds);
