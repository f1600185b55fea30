/* Reads the small XML documents of S3 into a tree. */
#pragma once

#include "common/base/error.h"
#include "common/http/text.h"

#define XML_SIZE_MAX (4 * MIB)
#define XML_DEPTH_MAX 8
#define XML_ELEMENTS_MAX 100000

struct xml_node {
    struct span name; /* Without its namespace. */
    struct span text; /* Empty if there are children. */
    struct xml_node *children, *next;
};

/* Returns the root, which must have this name, in the arena. A DOCTYPE is refused, and with it all
 * entities but the standard five. */
const struct xml_node *xml_parse(struct span document, const char *root, struct arena *arena,
                                 struct error *error);

/* The text of the first child with this name, or NULL. */
const struct span *xml_child(const struct xml_node *node, const char *name);
