#include "agent/workload/layout.h"

#include <ctype.h>
#include <strings.h>
#include <xxhash.h>

#include "common/base/alloc.h"
#include "common/base/random.h"

#define FIELDS_MAX 256
#define SIZE_LIMIT (1ULL << 50)
#define NONE SIZE_MAX
#define TWITTER_FIELDS 7

/* Header names, the most telling first: beside a URL, a plain "id" is the request's. */
static const char *const id_names[] = {"hashed_path_query",
                                       "hashed_host_path_query",
                                       "http.request.uri",
                                       "object_id",
                                       "obj_id",
                                       "key",
                                       "object",
                                       "url",
                                       "uri",
                                       "path",
                                       "id",
                                       NULL};
static const char *const size_names[] = {"response_size", "http.response.written",
                                         "object_size",   "obj_size",
                                         "size",          "bytes",
                                         "length",        NULL};
static const char *const operation_names[] = {"http.request.method", "method", "operation", "op",
                                              NULL};

static const char *const reads[] = {"get", "gets", "read", "r", "REST.GET.OBJECT", NULL};
static const char *const other_operations[] = {
    "head", "put",     "post", "patch",  "delete",  "options", "write", "w", "set",
    "add",  "replace", "cas",  "append", "prepend", "incr",    "decr",  NULL};

struct row {
    size_t count;
    size_t filled; /* Up to the last field that is not empty. */
    bool open_quote;
    char *fields[FIELDS_MAX];
};

static bool is_among(const char *word, const char *const *words)
{
    while (*words != NULL && strcasecmp(word, *words) != 0)
        words++;
    return *words != NULL;
}

bool layout_skips(const char *line)
{
    line += strspn(line, " \t,;|\"\x1a");
    return *line == '\0' || *line == '#';
}

static bool is_padding(char c, char separator)
{
    return (c == ' ' || c == '\t') && (c != separator || separator == ' ');
}

/* Fields are trimmed, and may be quoted as in CSV. Those past FIELDS_MAX are ignored. */
static void split(char *at, char separator, struct row *row)
{
    for (row->count = row->filled = 0, row->open_quote = false; row->count < FIELDS_MAX;) {
        while (is_padding(*at, separator))
            at++;
        if (*at == '\0' && separator == ' ')
            return;
        char *start = row->fields[row->count++] = at, *out = at;
        bool quoted = *at == '"';
        for (at += quoted; *at != '\0'; at++) {
            if (quoted && *at == '"' && at[1] != '"')
                quoted = false;
            else if (!quoted && (*at == separator || (separator == ' ' && *at == '\t')))
                break;
            else
                *out++ = *(at += quoted && *at == '"');
        }
        bool last = *at++ == '\0';
        while (out > start && is_padding(out[-1], separator))
            out--;
        *out = '\0';
        row->filled = out > start ? row->count : row->filled;
        row->open_quote = quoted;
        if (last)
            return;
    }
}

/* A fraction of zeros is allowed, except that 1.000 may mean a thousand. */
static bool parse_bytes(const char *text, uint64_t *size)
{
    size_t digits = strspn(text, "0123456789");
    const char *rest = text + digits;
    size_t zeros = *rest == '.' || *rest == ',' ? strspn(rest + 1, "0") : 0;
    *size = strtoull(text, NULL, 10);
    return digits > 0 && *size <= SIZE_LIMIT &&
           (*rest == '\0' || (zeros > 0 && zeros % 3 != 0 && rest[zeros + 1] == '\0'));
}

static size_t find_column(const struct row *row, const char *const *names)
{
    for (; *names != NULL; names++) {
        for (size_t i = 0; i < row->count; i++) {
            for (char *c = strchr(row->fields[i], ' '); c != NULL; c = strchr(c, ' '))
                *c = '_';
            if (setting_name_equal(span_text(row->fields[i]), span_text(*names)))
                return i;
        }
    }
    return NONE;
}

static size_t chosen_column(const struct row *row, const char *choice, const char *const *usual)
{
    uint64_t number;
    struct error error;
    if (choice != NULL && parse_count(choice, &number, &error))
        return number >= 1 && number <= row->count ? number - 1 : NONE;
    char *name = choice != NULL ? xstrdup(choice) : NULL;
    for (char *c = name; c != NULL && (c = strchr(c, ' ')) != NULL;)
        *c = '_';
    size_t column = find_column(row, name != NULL ? (const char *const[]){name, NULL} : usual);
    free(name);
    return column;
}

static enum layout_match match_table(const struct row *row, const struct workload_options *options,
                                     struct layout *layout)
{
    *layout = (struct layout){.fields = row->count,
                              .id = chosen_column(row, options->id_column, id_names),
                              .size = chosen_column(row, options->size_column, size_names),
                              .operation = NONE};
    if (layout->id == NONE || layout->size == NONE)
        return MATCH_NONE;
    bool is_row = isdigit((unsigned char)row->fields[layout->size][0]);
    if (!is_row || options->operation_column != NULL)
        layout->operation = chosen_column(row, options->operation_column, operation_names);
    layout->least = MAX(row->filled, MAX(layout->id, layout->size) + 1);
    if (layout->operation != NONE)
        layout->least = MAX(layout->least, layout->operation + 1);
    return is_row ? MATCH_ROW : MATCH_HEADER;
}

static enum trace_format guess_format(const struct row *row, char separator)
{
    if (strncasecmp(row->fields[1], "REST.", strlen("REST.")) == 0)
        return TRACE_IBM_COS;
    if (row->filled < TWITTER_FIELDS)
        return TRACE_PLAIN;
    /* Even with a faulty operation: as `time id size`, key sizes would pass for sizes. */
    const char *operation = row->fields[row->filled - 2];
    return separator == ',' || is_among(operation, reads) || is_among(operation, other_operations)
               ? TRACE_TWITTER
               : TRACE_PLAIN;
}

static enum layout_match match_row(const struct row *row, char separator,
                                   const struct workload_options *options, struct layout *layout)
{
    enum trace_format format = options->format;
    if (format == TRACE_AUTO || format == TRACE_CSV) {
        enum layout_match match = match_table(row, options, layout);
        if (match != MATCH_NONE || format == TRACE_CSV || options->id_column != NULL ||
            options->size_column != NULL)
            return match;
    }
    if (row->count < 3 || !isdigit((unsigned char)row->fields[0][0]))
        return MATCH_NONE;
    format = format == TRACE_AUTO ? guess_format(row, separator) : format;
    if (format == TRACE_IBM_COS)
        *layout = (struct layout){.kind = LAYOUT_IBM_COS, .id = 2, .size = 3, .operation = 1};
    else if (format == TRACE_TWITTER)
        *layout = (struct layout){.kind = LAYOUT_TWITTER,
                                  .fields = TWITTER_FIELDS,
                                  .least = TWITTER_FIELDS,
                                  .id = 1,
                                  .size = 3,
                                  .operation = 5};
    else
        *layout = (struct layout){.fields = row->count,
                                  .least = MAX(row->filled, 3),
                                  .id = 1,
                                  .size = 2,
                                  .operation = NONE};
    return MATCH_ROW;
}

/* A first row whose time is faulty must not be passed over as a title. */
static bool resembles_row(const struct row *row, char separator)
{
    uint64_t number;
    return row->count >= 3 && parse_bytes(row->fields[2], &number) &&
           (separator != ' ' || parse_bytes(row->fields[1], &number));
}

enum layout_match layout_detect(const char *line, const struct workload_options *options,
                                struct layout *layout)
{
    bool damaged = false;
    for (const char *separator = "\t;|, "; *separator != '\0'; separator++) {
        char *copy = xstrdup(line);
        struct row row;
        split(copy, *separator, &row);
        enum layout_match match =
            row.count > 1 ? match_row(&row, *separator, options, layout) : MATCH_NONE;
        damaged |= resembles_row(&row, *separator);
        free(copy);
        layout->separator = *separator;
        if (match != MATCH_NONE)
            return match;
    }
    return damaged || isdigit((unsigned char)line[strspn(line, " \t\"")]) ? MATCH_NONE
                                                                          : MATCH_TITLE;
}

static bool read_number(const struct row *row, size_t column, uint64_t *value, struct error *error)
{
    const char *text = column < row->count ? row->fields[column] : "";
    return parse_bytes(text, value) ||
           FAIL(error, INVALID, "column %zu is '%s', not a number of bytes in plain digits",
                column + 1, PRINTABLE(span_text(text)));
}

/* A range counts as an object of its own. */
static bool read_range(const struct row *row, uint64_t *first, uint64_t *size, struct error *error)
{
    uint64_t last;
    if (!read_number(row, 4, first, error) || !read_number(row, 5, &last, error))
        return false;
    *size = last - *first + 1;
    return last >= *first || FAIL(error, INVALID, "the range ends before it starts");
}

static bool read_request(const struct layout *layout, const struct row *row,
                         struct workload_request *request, struct error *error)
{
    const char *id = row->fields[layout->id];
    uint64_t first = 0, key_size = 0;
    if (!read_number(row, layout->size, &request->size, error) ||
        (layout->kind == LAYOUT_TWITTER && !read_number(row, 2, &key_size, error)) ||
        (layout->kind == LAYOUT_IBM_COS && row->count == 6 &&
         !read_range(row, &first, &request->size, error)))
        return false;
    request->size += key_size;
    /* Not the size as XXH3's seed: short ids then cancel against sizes, and objects merge. */
    request->id = mix64(mix64(XXH3_64bits(id, strlen(id)) + first) + request->size);
    if (isdigit((unsigned char)id[0]) && id[1] == '.' && strstr(id, "E+") != NULL)
        return FAIL(error, INVALID, "the id '%s' was rounded by a spreadsheet; save ids as text",
                    PRINTABLE(span_text(id)));
    return *id != '\0' || FAIL(error, INVALID, "the id is empty");
}

/* Twitter's keys are not quoted, and some hold commas. */
static void join_key(struct row *row, char separator)
{
    for (; row->filled > TWITTER_FIELDS; row->filled--, row->count--) {
        char *end = row->fields[1] + strlen(row->fields[1]);
        memmove(end + 1, row->fields[2], strlen(row->fields[2]) + 1);
        *end = separator;
        memmove(row->fields + 2, row->fields + 3, (row->count - 3) * sizeof *row->fields);
    }
}

enum workload_result layout_read(const struct layout *layout, char *line,
                                 struct workload_request *request, struct error *error)
{
    struct row row;
    split(line, layout->separator, &row);
    if (row.open_quote) {
        error_set(error, PB__CODE__INVALID, "a quote is not closed; a field may not span lines");
        return WORKLOAD_FAILED;
    }
    if (layout->kind == LAYOUT_TWITTER)
        join_key(&row, layout->separator);
    bool is_cos = layout->kind == LAYOUT_IBM_COS;
    if (is_cos && row.count >= 3 && strncasecmp(row.fields[1], "REST.", strlen("REST.")) == 0 &&
        !is_among(row.fields[1], reads))
        return WORKLOAD_END;
    if (is_cos ? row.count != 4 && row.count != 6
               : row.count < layout->least || row.filled > layout->fields) {
        error_set(error, PB__CODE__INVALID, "the row has %zu fields, and should have %zu",
                  row.count,
                  is_cos ? 6 : MAX(layout->least, row.count > layout->fields ? layout->fields : 0));
        return WORKLOAD_FAILED;
    }
    const char *operation = layout->operation != NONE ? row.fields[layout->operation] : reads[0];
    if (is_among(operation, reads))
        return read_request(layout, &row, request, error) ? WORKLOAD_REQUEST : WORKLOAD_FAILED;
    if (is_among(operation, other_operations))
        return WORKLOAD_END;
    error_set(error, PB__CODE__INVALID, "'%s' is not an operation, such as GET or PUT; see %s",
              PRINTABLE(span_text(operation)),
              layout->kind == LAYOUT_COLUMNS ? "--operation-column" : "--format");
    return WORKLOAD_FAILED;
}
