/* Asking for large pages, with which scattered reads of a long past miss less often. */
#ifndef MALCORE_PAGES_H
#define MALCORE_PAGES_H

#include <stdint.h>
#include <sys/mman.h>

/* Only advice, so a refusal does not matter. */
static inline void prefer_large_pages(void *start, int64_t size) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 2 << 20, first = ((uintptr_t)start + page - 1) / page * page;
    if (size > (int64_t)(2 * page))
        madvise((void *)first, ((uintptr_t)start + size - first) / page * page, MADV_HUGEPAGE);
#endif
}

#endif
