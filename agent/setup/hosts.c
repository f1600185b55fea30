#include "agent/setup/hosts.h"

#include <ctype.h>
#include <stdio.h>

#include "common/rpc/address.h"

#define SEPARATORS ",; \t\r\n"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

bool host_parse(struct span text, struct arena *arena, struct host *host, struct error *error)
{
    char *word = (char *)arena_copy(arena, text).data;
    for (char *at = word; *at != '\0'; at++)
        *at = (char)tolower((unsigned char)*at);
    const char *colon = strrchr(word, ':');
    bool bare_ipv6 = colon != NULL && host_is_numeric(word);
    bool has_port = colon != NULL && !bare_ipv6 && word[text.len - 1] != ']';
    char *address =
        bare_ipv6 ? xasprintf("[%s]:1", word) : xasprintf("%s%s", word, has_port ? "" : ":1");
    char *name = address_host(address);
    bool valid = address_is_valid(address) && name[0] != '.' && name[0] != '-';
    if (valid)
        *host = (struct host){
            .name = (char *)arena_copy(arena, span_text(name)).data,
            .bracketed =
                (char *)arena_copy(arena, span_of(address, strrchr(address, ':') - address)).data,
            .port = has_port ? (unsigned)strtoul(colon + 1, NULL, 10) : 0};
    free(name);
    free(address);
    if (!valid)
        return FAIL(error, INVALID, "'%s' is not HOST, HOST:PORT or [IPV6]:PORT", PRINTABLE(text));
    return (strcmp(host->name, "0.0.0.0") != 0 && strcmp(host->name, "::") != 0) ||
           FAIL(error, INVALID, "'%s' is no address that others can reach", host->name);
}

bool host_list_parse(const char *text, struct arena *arena, struct host_list *list,
                     struct error *error)
{
    list->count = 0;
    if (text != NULL && strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        text += strlen(BYTE_ORDER_MARK);
    while (text != NULL && *(text += strspn(text, SEPARATORS)) != '\0') {
        struct span word = span_of(text, strcspn(text, SEPARATORS));
        if (list->count == ARRAY_LEN(list->items))
            return FAIL(error, INVALID, "a list has at most %d hosts", CLUSTER_NODES_MAX);
        if (!host_parse(word, arena, &list->items[list->count++], error))
            return false;
        text += word.len;
    }
    return true;
}
