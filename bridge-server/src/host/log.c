/* The log feature's two entry points. Stable Rust cannot define variadic functions. */

#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>

void lv2bridge_log_text(void *handle, uint32_t type, const char *text);

int lv2bridge_log_vprintf(void *handle, uint32_t type, const char *format, va_list arguments)
{
    /* On the stack, since plugins log from run(). It fits in one notice. */
    char text[4000];
    const int length = vsnprintf(text, sizeof text, format, arguments);
    if (length >= 0) {
        lv2bridge_log_text(handle, type, text);
    }
    return length;
}

int lv2bridge_log_printf(void *handle, uint32_t type, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int length = lv2bridge_log_vprintf(handle, type, format, arguments);
    va_end(arguments);
    return length;
}
