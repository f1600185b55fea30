/* A killed process frees nothing, so a schedule's memory is taken back all at once. */
#pragma once

/* Forgets every allocation since the last call. Those from before the first call stay. */
void heap_reset(void);
