/* A stack frame that nothing unwinds through: this file is built without unwind tables. */

void lv2bridge_call_behind_barrier(void (*function)(void *), void *argument)
{
    function(argument);
    /* Keeps the call from becoming a jump, which would leave no frame. */
    __asm__ volatile("");
}
