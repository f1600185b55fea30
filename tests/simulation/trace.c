#include "tests/simulation/trace.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/object/object.h"
#include "tests/simulation/platform/fiber.h"
#include "tests/simulation/platform/replace.h"

#define SLOTS_SHOWN 8

bool tracing;

static void begin_line(void)
{
    printf("%12.6f  %-9s  ", (double)world.now / SECOND, here() != NULL ? here()->name : "");
}

void trace_line(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    begin_line();
    vprintf(format, args);
    putchar('\n');
    va_end(args);
}

REPLACE(log_line, void, const char *level, const char *format, ...)
{
    if (!tracing)
        return;
    char text[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args); /* NOLINT(clang-diagnostic-format-nonliteral) */
    va_end(args);
    trace_line("logs: %s", text);
}

void violation(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    printf("seed %" PRIu64 ": ", world.seed);
    vprintf(format, args);
    putchar('\n');
    va_end(args);
    fflush(stdout);
    _exit(EXIT_FAILURE);
}

static void print_bytes(struct span bytes)
{
    if (bytes.len == sizeof(struct slot_set)) {
        struct slot_set slots = slot_set_of(bytes);
        printf("(%u)", slot_set_count(&slots));
        for (uint32_t slot = 0; slot < SLOT_COUNT && slot_set_count(&slots) < SLOTS_SHOWN; slot++) {
            if (slot_set_has(&slots, slot))
                printf("/%u", slot);
        }
    } else if (bytes.len == ID_SIZE) {
        printf("%02x%02x", bytes.data[0], bytes.data[1]);
    } else {
        printf("%s", PRINTABLE(bytes));
    }
}

static void print_message(const ProtobufCMessage *message);

static void print_field(const ProtobufCFieldDescriptor *field, const void *value)
{
    switch (field->type) {
    case PROTOBUF_C_TYPE_MESSAGE:
        if (*(void *const *)value != NULL) {
            printf(" %s{", field->name);
            print_message(*(void *const *)value);
            printf(" }");
        }
        break;
    case PROTOBUF_C_TYPE_ENUM:
        printf(" %s",
               protobuf_c_enum_descriptor_get_value(field->descriptor, *(const int *)value)->name);
        break;
    case PROTOBUF_C_TYPE_BOOL:
        if (*(const protobuf_c_boolean *)value)
            printf(" %s", field->name);
        break;
    case PROTOBUF_C_TYPE_UINT64:
    case PROTOBUF_C_TYPE_FIXED64:
        if (*(const uint64_t *)value != 0)
            printf(field->type == PROTOBUF_C_TYPE_UINT64 ? " %s=%" PRIu64 : " %s=%04" PRIx64,
                   field->name, *(const uint64_t *)value & UINT32_MAX);
        break;
    case PROTOBUF_C_TYPE_STRING:
        if (**(const char *const *)value != '\0')
            printf(" %s='%s'", field->name, *(const char *const *)value);
        break;
    case PROTOBUF_C_TYPE_BYTES:
        if (((const struct span *)value)->len > 0) {
            printf(" %s=", field->name);
            print_bytes(*(const struct span *)value);
        }
        break;
    default:
        break;
    }
}

static void print_message(const ProtobufCMessage *message)
{
    for (unsigned i = 0; i < message->descriptor->n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &message->descriptor->fields[i];
        const void *quantifier = (const char *)message + field->quantifier_offset;
        if (field->label == PROTOBUF_C_LABEL_REPEATED) {
            if (*(const size_t *)quantifier > 0)
                printf(" %s=[%zu]", field->name, *(const size_t *)quantifier);
        } else if (!(field->flags & PROTOBUF_C_FIELD_FLAG_ONEOF) ||
                   *(const uint32_t *)quantifier == field->id) {
            print_field(field, (const char *)message + field->offset);
        }
    }
}

void trace_item(const char *sender, const struct wire_item *item)
{
    struct arena arena = {0};
    begin_line();
    printf("from %s: %s", sender, item->message->descriptor->short_name);
    print_message(item->message);
    const Pb__Head *head = arena_unpack(&arena, &pb__head__descriptor, item->head);
    if (item->head.len > 0 && head != NULL)
        printf(" value=%s", head->etag);
    putchar('\n');
    arena_free(&arena);
}
