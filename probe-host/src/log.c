// The two functions of LV2_Log_Log. They format a message and hand it to log.rs.

#define _GNU_SOURCE
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

struct sink {
  void (*record)(const struct sink *sink, uint32_t type, const char *text);
};

int probe_log_vprintf(const struct sink *sink, uint32_t type, const char *format, va_list arguments) {
  char *text;
  const int length = vasprintf(&text, format, arguments);
  if (length >= 0) {
    sink->record(sink, type, text);
    free(text);
  }
  return length;
}

int probe_log_printf(const struct sink *sink, uint32_t type, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  const int length = probe_log_vprintf(sink, type, format, arguments);
  va_end(arguments);
  return length;
}
