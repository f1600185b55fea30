#include "agent/workload/lines.h"

#include "common/base/alloc.h"

#define SNIFF_BYTES 96

/* Other characters only ever occur in ids, which are hashed. So they need no true conversion, only
 * bytes of their own that are not ASCII: 3 at most for 2. */
static size_t narrow(const uint8_t *in, size_t size, enum encoding encoding, uint8_t *out)
{
    size_t length = 0;
    for (size_t i = 0; i + 1 < size; i += 2) {
        unsigned unit =
            encoding == ENCODING_UTF16_LE ? in[i] | in[i + 1] << 8 : in[i] << 8 | in[i + 1];
        if (unit >= 0x80) {
            out[length++] = (uint8_t)(0xe0 | unit >> 12);
            out[length++] = (uint8_t)(0x80 | (unit >> 6 & 0x3f));
            unit = 0x80 | (unit & 0x3f);
        }
        out[length++] = (uint8_t)unit;
    }
    return length;
}

static enum encoding sniff(const uint8_t *bytes, size_t size)
{
    size_t zeros[2] = {0}, controls = 0;
    for (size_t i = 0; i < MIN(size, SNIFF_BYTES); i++) {
        zeros[i % 2] += bytes[i] == 0;
        controls += bytes[i] > 0 && bytes[i] < '\t';
    }
    if (zeros[0] + zeros[1] == 0)
        return ENCODING_BYTES;
    bool marked = size >= 2 && MIN(bytes[0], bytes[1]) == 0xfe && MAX(bytes[0], bytes[1]) == 0xff;
    /* Text with a stray NUL is still text, and is refused with its line. */
    if (!marked && controls == 0 && (zeros[0] + zeros[1]) * 16 < MIN(size, SNIFF_BYTES))
        return ENCODING_BYTES;
    /* A binary record has zeros at both parities. */
    if (zeros[0] * 8 < zeros[1] && controls * 8 < zeros[1])
        return ENCODING_UTF16_LE;
    return zeros[1] * 8 < zeros[0] && controls * 8 < zeros[0] ? ENCODING_UTF16_BE : ENCODING_BINARY;
}

static bool refill(struct lines *lines, bool first, struct error *error)
{
    uint8_t chunk[LINE_MAX_BYTES / 2];
    size_t size = sizeof chunk;
    memmove(lines->buffer, lines->buffer + lines->at, lines->end - lines->at);
    lines->end -= lines->at;
    lines->at = 0;
    if (!source_read(lines->source, chunk, &size, error))
        return false;
    lines->ended = size < sizeof chunk;
    if (first && lines->encoding != ENCODING_BINARY)
        lines->encoding = sniff(chunk, size);
    uint8_t *out = lines->buffer + lines->end;
    if (lines->encoding == ENCODING_UTF16_LE || lines->encoding == ENCODING_UTF16_BE)
        size = narrow(chunk, size, lines->encoding, out);
    else
        memcpy(out, chunk, size);
    lines->end += size;
    return true;
}

bool lines_open(struct lines *lines, struct source *source, struct error *error)
{
    lines->source = source;
    lines->number = lines->at = lines->end = 0;
    return refill(lines, true, error);
}

bool lines_next(struct lines *lines, char **line, struct error *error)
{
    lines->number++;
    for (;;) {
        char *start = (char *)lines->buffer + lines->at;
        size_t left = lines->end - lines->at;
        start[left] = '\0';
        size_t length = strcspn(start, "\r\n");
        if (length > LINE_MAX_BYTES)
            return FAIL(error, INVALID, "the line is longer than 64 KiB");
        if (length < left && start[length] == '\0')
            return FAIL(error, INVALID, "the line has a NUL byte, so this is not text");
        /* The byte after a CR is needed too. */
        if (length + 1 >= left && !lines->ended) {
            if (!refill(lines, false, error))
                return false;
            continue;
        }
        lines->at += MIN(left, length + 1 + (start[length] == '\r' && start[length + 1] == '\n'));
        start[length] = '\0';
        *line = left == 0 ? NULL : start + (strncmp(start, "\xef\xbb\xbf", 3) == 0 ? 3 : 0);
        return true;
    }
}

bool lines_next_record(struct lines *lines, size_t size, const uint8_t **record,
                       struct error *error)
{
    lines->number++;
    if (lines->end - lines->at < size && !lines->ended && !refill(lines, false, error))
        return false;
    size_t left = lines->end - lines->at;
    if (left > 0 && left < size)
        return FAIL(error, INVALID, "the file is not text, nor whole records of %zu bytes", size);
    *record = left > 0 ? lines->buffer + lines->at : NULL;
    lines->at += MIN(size, left);
    return true;
}
