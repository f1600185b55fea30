#include "common/options/manual.h"

#include <stdio.h>

/* \& keeps a dot or an apostrophe at the start of a line from being a request. */
static void print_text(const char *text)
{
    fputs("\\&", stdout);
    for (; *text != '\0'; text++) {
        if (*text == '\n')
            fputs(text[1] != '\0' ? "\n\\&" : "", stdout);
        else if (*text == '\\' || *text == '-' || *text == '\'')
            fputs(*text == '\\' ? "\\e" : *text == '-' ? "\\-" : "\\(aq", stdout);
        else
            putchar(*text);
        if (*text == '|' || *text == ',')
            fputs("\\:", stdout); /* A long list may be broken here. */
    }
}

static void print_line(const char *text)
{
    print_text(text);
    putchar('\n');
}

static void print_page_name(const struct cli *cli)
{
    for (const char *at = cli->name; *at != '\0'; at++)
        putchar(*at == ' ' ? '-' : *at);
}

void manual_section(const char *title)
{
    printf(".SH \"%s\"\n", title);
}

void manual_item(const char *term, const char *text)
{
    fputs(".TP\n.B ", stdout);
    print_line(term);
    print_line(text);
}

void manual_settings(const char *prefix, const struct setting *table)
{
    for (; table->name != NULL; table++) {
        char term[256];
        snprintf(term, sizeof term, "%s%s %s", prefix, table->name,
                 table->value ? table->value : "");
        manual_item(term, table->help);
        if (table->fallback != NULL && table->type != SETTING_FLAG)
            printf("(default %s)\n", table->fallback);
    }
}

void manual_begin(const struct cli *cli, const struct cli_group *groups)
{
    fputs(".TH ", stdout);
    print_page_name(cli);
    puts(" 1 \"\" \"sacache " SACACHE_VERSION "\"\n.ad l\n.nh\n.SH NAME");
    print_page_name(cli);
    fputs(" \\- ", stdout);
    print_line(cli->summary);
    printf(".SH SYNOPSIS\n.B %s\n[OPTIONS]\n", cli->name);
    if (cli->arguments != NULL)
        print_line(cli->arguments);
    if (cli->details != NULL) {
        manual_section("DESCRIPTION");
        print_line(cli->details);
    }
    manual_section("OPTIONS");
    for (; groups->settings != NULL; groups++)
        manual_settings("--", groups->settings);
    manual_item("--help", "Show the options; --help=man prints this page in roff");
    manual_item("--version", "Show the version");
}

void manual_end(const struct cli *cli)
{
    puts(".SH EXAMPLES\n.nf");
    print_line(cli->examples);
    puts(".fi\n.SH \"EXIT STATUS\"\n0 if done, 1 if it failed, and 2 for wrong usage.\n"
         ".SH \"SEE ALSO\"\n.BR sacache (1),\nand the manual in share/doc/sacache.");
}
