/* Stands in for a function at link time, for every caller outside the file that defines it. Each
 * macro starts a definition, at the start of a line, where CMakeLists.txt looks for it. */
#pragma once

#define REPLACE(name, type, ...)                          \
    __typeof__(name) new_##name __asm__("__wrap_" #name); \
    type new_##name(__VA_ARGS__)

/* The same, for a body that calls the original as real_NAME(). */
#define WATCH(name, type, ...)                             \
    __typeof__(name) real_##name __asm__("__real_" #name); \
    REPLACE(name, type, __VA_ARGS__)
