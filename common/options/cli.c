#include "common/options/cli.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/options/manual.h"

#define HELP_COLUMN 28

static void print_flag(const struct setting *setting)
{
    int width = printf("  --%s %s", setting->name, setting->value ? setting->value : "");
    if (width >= HELP_COLUMN) {
        putchar('\n');
        width = 0;
    }
    printf("%*s%s", HELP_COLUMN - width, "", setting->help);
    if (setting->fallback != NULL && setting->type != SETTING_FLAG)
        printf(" (default %s)", setting->fallback);
    putchar('\n');
}

static void print_help(const struct cli *cli, const struct cli_group *groups)
{
    printf("Usage: %s [OPTIONS]%s%s\n\n%s\n", cli->name, cli->arguments ? " " : "",
           cli->arguments ? cli->arguments : "", cli->summary);
    if (cli->details != NULL)
        printf("\n%s", cli->details);
    puts("\nOptions:");
    for (; groups->settings != NULL; groups++) {
        for (const struct setting *setting = groups->settings; setting->name != NULL; setting++)
            print_flag(setting);
    }
    print_flag(&(struct setting){.name = "help", .help = "Show this text"});
    print_flag(&(struct setting){.name = "version", .help = "Show the version"});
    puts("\nExamples:");
    for (const char *line = cli->examples; *line != '\0';) {
        int length = (int)strcspn(line, "\n");
        printf("  %.*s\n", length, line);
        line += length + (line[length] == '\n');
    }
}

/* Applies the flag at argv[0], and returns how many words it took. */
static int apply_flag(const struct cli *cli, const struct cli_group *groups, char **argv)
{
    const char *equals = strchr(argv[0], '=');
    struct span flag = span_of(argv[0], strcspn(argv[0], "="));
    for (; groups->settings != NULL && argv[0][1] == '-'; groups++) {
        const struct setting *setting =
            setting_find(groups->settings, span_of(flag.data + 2, flag.len - 2));
        if (setting == NULL)
            continue;
        bool takes_next = equals == NULL && setting->type != SETTING_FLAG;
        const char *text = takes_next ? argv[1] : equals != NULL ? equals + 1 : "true";
        struct error error;
        if (text == NULL)
            cli_usage_error(cli, "--%s needs a value: %s", setting->name, setting->value);
        if (!setting_parse(setting, text, groups->target, &error))
            cli_usage_error(cli, "--%s: %s", setting->name, error.message);
        return takes_next ? 2 : 1;
    }
    cli_usage_error(cli, "unknown option %s", PRINTABLE(flag));
}

int cli_parse(const struct cli *cli, const struct cli_group *groups, int argc, char **argv)
{
    for (const struct cli_group *group = groups; group->settings != NULL; group++)
        setting_defaults(group->settings, group->target);

    int count = 0;
    bool flags_ended = false;
    for (int i = 1; i < argc;) {
        const char *word = argv[i];
        if (flags_ended || word[0] != '-' || word[1] == '\0') {
            argv[count++] = argv[i++];
        } else if (strcmp(word, "--") == 0) {
            flags_ended = true;
            i++;
        } else if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0) {
            print_help(cli, groups);
            exit(EXIT_SUCCESS);
        } else if (strcmp(word, "--help=man") == 0) {
            manual_begin(cli, groups);
            manual_end(cli);
            exit(EXIT_SUCCESS);
        } else if (strcmp(word, "--version") == 0) {
            printf("%.*s %s\n", (int)strcspn(cli->name, " "), cli->name, SACACHE_VERSION);
            exit(EXIT_SUCCESS);
        } else {
            i += apply_flag(cli, groups, argv + i);
        }
    }
    if (count < cli->min_arguments)
        cli_usage_error(cli, "expected %s", cli->arguments);
    if (count > cli->max_arguments)
        cli_usage_error(cli, "unexpected argument '%s'",
                        PRINTABLE(span_text(argv[cli->max_arguments])));
    argv[count] = NULL;
    return count;
}

void cli_usage_error(const struct cli *cli, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    fprintf(stderr, "%s: ", cli->name);
    vfprintf(stderr, format, args);
    fprintf(stderr, "\nTry '%s --help'.\n", cli->name);
    va_end(args);
    exit(EXIT_USAGE);
}

int cli_failure(const struct cli *cli, const struct error *error)
{
    fprintf(stderr, "%s: %s\n", cli->name, error->message);
    return EXIT_FAILURE;
}
