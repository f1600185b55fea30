#include "agent/bench/script.h"

#include "common/base/alloc.h"

static void append(struct script_object ***array, size_t *count, struct script_object *object)
{
    if ((*count & (*count - 1)) == 0)
        *array = xrealloc(*array, MAX(2 * *count, 1) * sizeof **array);
    (*array)[(*count)++] = object;
}

bool script_load(struct script *script, struct workload *workload, struct error *error)
{
    *script = (struct script){0};
    struct table by_id = {0};
    struct workload_request request;
    enum workload_result result;
    while ((result = workload->next(workload, &request, error)) == WORKLOAD_REQUEST &&
           script->request_count < SCRIPT_REQUESTS_MAX) {
        struct table_link *link = table_find(&by_id, request.id);
        struct script_object *object = link != NULL ? CONTAINER_OF(link, struct script_object, link)
                                                    : xcalloc(1, sizeof *object);
        if (link == NULL) {
            object->size = request.size;
            script->object_bytes += request.size;
            table_insert(&by_id, &object->link, request.id);
            append(&script->objects, &script->object_count, object);
        }
        append(&script->requests, &script->request_count, object);
    }
    table_free(&by_id);
    if (result == WORKLOAD_REQUEST)
        return FAIL(error, INVALID, "a workload may have at most %d reads; --duration repeats it",
                    SCRIPT_REQUESTS_MAX);
    return result == WORKLOAD_END;
}

void script_free(struct script *script)
{
    for (size_t i = 0; i < script->object_count; i++)
        free(script->objects[i]);
    free(script->objects);
    free(script->requests);
}
