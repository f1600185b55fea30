/* The pieces that HTTP messages are made of: a growing text, numbers, lists and the encodings of
 * bytes. Nothing here calls printf or depends on the locale. */
#pragma once

#include "common/base/alloc.h"
#include "common/base/arena.h"

/* A span of a string literal. */
#define LITERAL(string) span_of("" string, sizeof(string) - 1)

/* A zeroed text is empty and ready. It has no NUL at its end. */
struct text {
    uint8_t *data;
    size_t len, capacity;
};

void text_grow(struct text *text, size_t more);
void text_free(struct text *text);

/* Makes room for `more` bytes, and returns where they go. The caller then adds to `len`. */
static inline uint8_t *text_reserve(struct text *text, size_t more)
{
    if (text->data == NULL || text->capacity - text->len < more)
        text_grow(text, more);
    return text->data + text->len;
}

static inline void text_add(struct text *text, struct span bytes)
{
    span_put(text_reserve(text, bytes.len), bytes);
    text->len += bytes.len;
}

static inline void text_add_string(struct text *text, const char *string)
{
    text_add(text, span_text(string));
}

static inline struct span text_span(const struct text *text)
{
    return span_of(text->data, text->len);
}

void text_add_number(struct text *text, uint64_t number);
void text_add_hex(struct text *text, struct span bytes);
void text_add_base64(struct text *text, struct span bytes);

/* Percent-encodes all but RFC 3986's unreserved characters and, if asked, slashes. */
void text_add_escaped(struct text *text, struct span bytes, bool keep_slashes);

/* Writes two lower-case digits for each byte, and no NUL. */
void hex_encode(struct span bytes, char *out);

/* Fails unless the digits make exactly `size` bytes. */
bool hex_decode(struct span digits, uint8_t *out, size_t size);

/* The result is in the arena, or, for percent_decode(), may be the input itself. */
bool base64_decode(struct span digits, struct arena *arena, struct span *bytes);
bool percent_decode(struct span escaped, bool plus_is_space, struct arena *arena,
                    struct span *bytes);

/* Decimal digits and nothing else. A number that is too large reads as UINT64_MAX. */
bool decimal_decode(struct span digits, uint64_t *number);

static inline bool span_is(struct span bytes, const char *string)
{
    return bytes.len == strlen(string) &&
           (bytes.len == 0 || !memcmp(bytes.data, string, bytes.len));
}

/* As span_is(), in any ASCII letter case. */
bool span_is_folded(struct span bytes, const char *string);

/* Makes ASCII letters lower-case, in place. */
void span_lower(struct span bytes);

/* Drops spaces, tabs and line ends from both ends. */
struct span span_trim(struct span bytes);

/* Drops the prefix, if `bytes` begins with it. */
bool span_skip(struct span *bytes, struct span prefix);

/* Returns what comes before the first separator, or everything; `rest` keeps what comes after. */
struct span span_cut(struct span *rest, char separator);
