/* The nodes' stats, for people and for programs. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "agent/admin/nodes.h"

/* {nodes: [{name, role, address, up, ...}]}, with each metric as a field of its node. */
json_t *report_json(const struct node_list *list);
json_t *report_node_json(const struct node_view *node);

/* Tables of the main metrics, or for a single node a list of them all. */
void report_print(const struct node_list *list, FILE *out);
