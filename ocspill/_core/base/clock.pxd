from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec


cdef inline double monotonic_seconds() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return time.tv_sec + time.tv_nsec * 1e-9
