#include "common/http/xml.h"

#include <assert.h>
#include <expat.h>

struct reader {
    XML_Parser parser;
    struct arena *arena;
    struct xml_node *open[XML_DEPTH_MAX]; /* From the root down. */
    struct xml_node **tail;               /* Where the next element is linked. */
    size_t depth, elements;
    struct text text;
    const char *refusal;
};

static void refuse(struct reader *reader, const char *cause)
{
    reader->refusal = cause;
    XML_StopParser(reader->parser, XML_FALSE);
}

static void on_start(void *context, const char *name, const char **attributes)
{
    (void)attributes;
    struct reader *reader = context;
    if (reader->depth == XML_DEPTH_MAX) {
        refuse(reader, "elements nest more than 8 deep");
        return;
    }
    if (++reader->elements > XML_ELEMENTS_MAX) {
        refuse(reader, "there are more than 100,000 elements");
        return;
    }
    const char *local = strrchr(name, ':');
    struct xml_node *node = arena_alloc(reader->arena, sizeof *node);
    *node =
        (struct xml_node){.name = arena_copy(reader->arena, span_text(local ? local + 1 : name))};
    *reader->tail = reader->open[reader->depth++] = node;
    reader->tail = &node->children;
    reader->text.len = 0;
}

static void on_end(void *context, const char *name)
{
    (void)name;
    struct reader *reader = context;
    if (reader->refusal != NULL)
        return;
    struct xml_node *node = reader->open[--reader->depth];
    if (node->children == NULL)
        node->text = arena_copy(reader->arena, text_span(&reader->text));
    reader->tail = &node->next;
}

static void on_text(void *context, const char *text, int length)
{
    text_add(&((struct reader *)context)->text, span_of(text, (size_t)length));
}

static void on_doctype(void *context, const char *name, const char *system_id,
                       const char *public_id, int has_subset)
{
    (void)name;
    (void)system_id;
    (void)public_id;
    (void)has_subset;
    refuse(context, "a DOCTYPE is not allowed");
}

const struct xml_node *xml_parse(struct span document, const char *root, struct arena *arena,
                                 struct error *error)
{
    struct xml_node *first = NULL;
    /* Namespaces stay unresolved. Expat would copy one's URI into every name that uses it, so a
     * small document could take gigabytes. */
    struct reader reader = {.parser = XML_ParserCreate(NULL), .arena = arena, .tail = &first};
    assert(reader.parser != NULL && document.len <= XML_SIZE_MAX);
    XML_SetUserData(reader.parser, &reader);
    XML_SetElementHandler(reader.parser, on_start, on_end);
    XML_SetCharacterDataHandler(reader.parser, on_text);
    XML_SetStartDoctypeDeclHandler(reader.parser, on_doctype);
    if (XML_Parse(reader.parser, (const char *)document.data, (int)document.len, XML_TRUE) !=
        XML_STATUS_OK) {
        error_set(error, PB__CODE__INVALID, "line %lu: %s", XML_GetCurrentLineNumber(reader.parser),
                  reader.refusal ? reader.refusal
                                 : XML_ErrorString(XML_GetErrorCode(reader.parser)));
        first = NULL;
    } else if (first == NULL || !span_is(first->name, root)) {
        error_set(error, PB__CODE__INVALID, "the root element must be %s", root);
        first = NULL;
    }
    XML_ParserFree(reader.parser);
    text_free(&reader.text);
    return first;
}

const struct span *xml_child(const struct xml_node *node, const char *name)
{
    for (node = node->children; node != NULL; node = node->next) {
        if (span_is(node->name, name))
            return &node->text;
    }
    return NULL;
}
