#include "common/http/text.h"

#include <openssl/evp.h>

void text_grow(struct text *text, size_t more)
{
    text->capacity = MAX(MAX(text->capacity * 2, text->len + more), 512);
    text->data = xrealloc(text->data, text->capacity);
}

void text_free(struct text *text)
{
    free(text->data);
    *text = (struct text){0};
}

void text_add_number(struct text *text, uint64_t number)
{
    char digits[20];
    size_t at = sizeof digits;
    do {
        digits[--at] = (char)('0' + number % 10);
        number /= 10;
    } while (number > 0);
    text_add(text, span_of(digits + at, sizeof digits - at));
}

void hex_encode(struct span bytes, char *out)
{
    static const char digits[] = "0123456789abcdef";
    for (size_t i = 0; i < bytes.len; i++) {
        out[2 * i] = digits[bytes.data[i] >> 4];
        out[2 * i + 1] = digits[bytes.data[i] & 15];
    }
}

void text_add_hex(struct text *text, struct span bytes)
{
    hex_encode(bytes, (char *)text_reserve(text, 2 * bytes.len));
    text->len += 2 * bytes.len;
}

void text_add_base64(struct text *text, struct span bytes)
{
    uint8_t *out = text_reserve(text, (bytes.len + 2) / 3 * 4 + 1);
    text->len += (size_t)EVP_EncodeBlock(out, bytes.data, (int)bytes.len);
}

static uint8_t lower(uint8_t c)
{
    return c >= 'A' && c <= 'Z' ? c | 0x20 : c;
}

static bool is_unreserved(uint8_t c)
{
    return ((c | 0x20) >= 'a' && (c | 0x20) <= 'z') || (c >= '0' && c <= '9') || c == '-' ||
           c == '.' || c == '_' || c == '~';
}

void text_add_escaped(struct text *text, struct span bytes, bool keep_slashes)
{
    static const char digits[] = "0123456789ABCDEF";
    uint8_t *out = text_reserve(text, 3 * bytes.len);
    for (size_t i = 0; i < bytes.len; i++) {
        uint8_t c = bytes.data[i];
        if (is_unreserved(c) || (c == '/' && keep_slashes)) {
            *out++ = c;
        } else {
            *out++ = '%';
            *out++ = digits[c >> 4];
            *out++ = digits[c & 15];
        }
    }
    text->len = (size_t)(out - text->data);
}

static int hex_value(uint8_t c)
{
    c = lower(c);
    return c >= '0' && c <= '9' ? c - '0' : c >= 'a' && c <= 'f' ? c - 'a' + 10 : -1;
}

bool hex_decode(struct span digits, uint8_t *out, size_t size)
{
    if (digits.len != 2 * size)
        return false;
    for (size_t i = 0; i < size; i++) {
        int high = hex_value(digits.data[2 * i]), low = hex_value(digits.data[2 * i + 1]);
        if (high < 0 || low < 0)
            return false;
        out[i] = (uint8_t)(high << 4 | low);
    }
    return true;
}

bool base64_decode(struct span digits, struct arena *arena, struct span *bytes)
{
    if (digits.len == 0 || digits.len % 4 != 0)
        return false;
    /* OpenSSL counts padding as zero bytes, and takes it anywhere. */
    size_t padding = digits.data[digits.len - 1] != '='   ? 0
                     : digits.data[digits.len - 2] != '=' ? 1
                                                          : 2;
    size_t size = digits.len / 4 * 3;
    uint8_t *out = arena_alloc(arena, size);
    *bytes = span_of(out, size - padding);
    return memchr(digits.data, '=', digits.len - padding) == NULL &&
           EVP_DecodeBlock(out, digits.data, (int)digits.len) == (int)size;
}

bool percent_decode(struct span escaped, bool plus_is_space, struct arena *arena,
                    struct span *bytes)
{
    *bytes = escaped;
    if (escaped.len == 0 || (memchr(escaped.data, '%', escaped.len) == NULL &&
                             (!plus_is_space || memchr(escaped.data, '+', escaped.len) == NULL)))
        return true;
    uint8_t *out = arena_alloc(arena, escaped.len);
    size_t used = 0;
    for (size_t i = 0; i < escaped.len; i++) {
        uint8_t c = escaped.data[i];
        if (c == '%') {
            if (escaped.len - i < 3 || !hex_decode(span_of(escaped.data + i + 1, 2), &c, 1))
                return false;
            i += 2;
        } else if (c == '+' && plus_is_space) {
            c = ' ';
        }
        out[used++] = c;
    }
    *bytes = span_of(out, used);
    return true;
}

bool decimal_decode(struct span digits, uint64_t *number)
{
    *number = 0;
    for (size_t i = 0; i < digits.len; i++) {
        unsigned digit = digits.data[i] - (unsigned)'0';
        if (digit > 9)
            return false;
        *number = *number > (UINT64_MAX - digit) / 10 ? UINT64_MAX : *number * 10 + digit;
    }
    return digits.len > 0;
}

bool span_is_folded(struct span bytes, const char *string)
{
    size_t i = 0;
    while (i < bytes.len && string[i] != '\0' && lower(bytes.data[i]) == lower(string[i]))
        i++;
    return i == bytes.len && string[i] == '\0';
}

void span_lower(struct span bytes)
{
    for (size_t i = 0; i < bytes.len; i++)
        bytes.data[i] = lower(bytes.data[i]);
}

static bool is_blank(uint8_t c)
{
    return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

struct span span_trim(struct span bytes)
{
    while (bytes.len > 0 && is_blank(bytes.data[0]))
        bytes = span_of(bytes.data + 1, bytes.len - 1);
    while (bytes.len > 0 && is_blank(bytes.data[bytes.len - 1]))
        bytes.len--;
    return bytes;
}

bool span_skip(struct span *bytes, struct span prefix)
{
    if (!span_starts_with(*bytes, prefix))
        return false;
    *bytes = span_of(bytes->data + prefix.len, bytes->len - prefix.len);
    return true;
}

struct span span_cut(struct span *rest, char separator)
{
    struct span before = *rest;
    const uint8_t *at = rest->len > 0 ? memchr(rest->data, separator, rest->len) : NULL;
    if (at == NULL) {
        rest->len = 0;
        return before;
    }
    before.len = (size_t)(at - before.data);
    *rest = span_of(at + 1, rest->len - before.len - 1);
    return before;
}
