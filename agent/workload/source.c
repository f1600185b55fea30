#include "agent/workload/source.h"

#include <errno.h>
#include <stdio.h>
#include <zlib.h>
#include <zstd.h>

#include "common/base/alloc.h"

#define GZIP_WINDOW (16 + MAX_WBITS)

struct source {
    FILE *file;
    z_stream *gzip;
    ZSTD_DStream *zstd;
    bool mid_frame;
    size_t at, end;
    uint8_t input[64 * KIB];
};

static bool refill(struct source *source, struct error *error)
{
    source->at = 0;
    source->end = fread(source->input, 1, sizeof source->input, source->file);
    return !ferror(source->file) || FAIL(error, INVALID, "%s", strerror(errno));
}

struct source *source_open(const char *path, struct error *error)
{
    struct source *source = xcalloc(1, sizeof *source);
    source->file = strcmp(path, "-") == 0 ? stdin : fopen(path, "rbe");
    if (source->file == NULL)
        error_set(error, PB__CODE__INVALID, "%s", strerror(errno));
    if (source->file == NULL || !refill(source, error)) {
        source_close(source);
        return NULL;
    }
    struct span start = span_of(source->input, source->end);
    if (span_starts_with(start, span_text("\x1f\x8b\x08"))) {
        source->gzip = xcalloc(1, sizeof *source->gzip);
        if (inflateInit2(source->gzip, GZIP_WINDOW) != Z_OK)
            abort();
    } else if (span_starts_with(start, span_text("\x28\xb5\x2f\xfd")) ||
               span_starts_with(start, span_text("\x50\x2a\x4d\x18"))) {
        source->zstd = ZSTD_createDStream();
        if (source->zstd == NULL)
            abort();
    } else if (span_starts_with(start, span_text("PK\x03\x04")) ||
               span_starts_with(start, span_text("BZh9")) ||
               span_starts_with(start, span_text("\xfd"
                                                 "7zXZ"))) {
        error_set(error, PB__CODE__INVALID,
                  "this is a zip, spreadsheet, bzip2 or xz file; give plain, gzip or zstd data");
        source_close(source);
        return NULL;
    }
    return source;
}

void source_close(struct source *source)
{
    if (source->file != NULL && source->file != stdin)
        fclose(source->file);
    if (source->gzip != NULL)
        inflateEnd(source->gzip);
    free(source->gzip);
    ZSTD_freeDStream(source->zstd);
    free(source);
}

static bool step_gzip(struct source *source, ZSTD_inBuffer *in, ZSTD_outBuffer *out,
                      struct error *error)
{
    z_stream *gzip = source->gzip;
    gzip->next_in = (Bytef *)in->src + in->pos;
    gzip->avail_in = (uInt)(in->size - in->pos);
    gzip->next_out = (Bytef *)out->dst + out->pos;
    gzip->avail_out = (uInt)(out->size - out->pos);
    int result = inflate(gzip, Z_NO_FLUSH);
    in->pos = in->size - gzip->avail_in;
    out->pos = out->size - gzip->avail_out;
    source->mid_frame = result != Z_STREAM_END;
    if (result == Z_STREAM_END)
        inflateReset(gzip);
    return result == Z_OK || result == Z_STREAM_END || result == Z_BUF_ERROR ||
           FAIL(error, INVALID, "damaged gzip data: %s", gzip->msg != NULL ? gzip->msg : "");
}

static bool step(struct source *source, ZSTD_inBuffer *in, ZSTD_outBuffer *out, struct error *error)
{
    if (source->gzip != NULL)
        return step_gzip(source, in, out, error);
    if (source->zstd != NULL) {
        size_t result = ZSTD_decompressStream(source->zstd, out, in);
        source->mid_frame = result != 0;
        return !ZSTD_isError(result) ||
               FAIL(error, INVALID, "damaged zstd data: %s", ZSTD_getErrorName(result));
    }
    size_t size = MIN(in->size - in->pos, out->size - out->pos);
    memcpy((uint8_t *)out->dst + out->pos, source->input + in->pos, size);
    in->pos += size;
    out->pos += size;
    return true;
}

bool source_read(struct source *source, uint8_t *out, size_t *size, struct error *error)
{
    ZSTD_outBuffer output = {.dst = out, .size = *size};
    while (output.pos < output.size) {
        if (source->at == source->end && !refill(source, error))
            return false;
        if (source->end == 0 && !source->mid_frame)
            break;
        ZSTD_inBuffer input = {source->input, source->end, source->at};
        size_t before = output.pos;
        if (!step(source, &input, &output, error))
            return false;
        source->at = input.pos;
        if (source->end == 0 && source->mid_frame && output.pos == before)
            return FAIL(error, INVALID, "the compressed data is cut short");
    }
    *size = output.pos;
    return true;
}
