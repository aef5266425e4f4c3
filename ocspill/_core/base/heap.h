/* The process's memory. Where a system cannot tell or do these, they do nothing. */
#ifndef OCSPILL_HEAP_H
#define OCSPILL_HEAP_H

#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

/* 0 if it is unknown. */
static inline int64_t resident_bytes(void)
{
    char text[64] = "";
    long long pages = 0;
    int fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    if (read(fd, text, sizeof text - 1) > 0)
        sscanf(text, "%*d %lld", &pages);
    close(fd);
    return pages * sysconf(_SC_PAGESIZE);
}

static inline void trim_heaps(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

#endif
