/* cmocka, with the headers that it needs first, and what many tests share. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

/* Declares a test. */
#define TEST(name) static void name(void **state __attribute__((unused)))

/* Fails the test unless `text` contains `part`. */
void assert_contains(const char *text, const char *part);
