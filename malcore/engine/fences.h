/* AddressSanitizer sees a block's memory as one allocation, unless its parts are fenced off. */
#ifndef MALCORE_FENCES_H
#define MALCORE_FENCES_H

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define FENCE_BYTES 1024
#define fence_raise(start, size) ASAN_POISON_MEMORY_REGION((void *)(start), size)
#else
#define FENCE_BYTES 0
#define fence_raise(start, size) ((void)0)
#endif

#endif
