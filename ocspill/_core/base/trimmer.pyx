"""Hands freed memory back to the system, when it would carry RSS past a budget.

glibc gives each thread a heap of its own, and one heap's free memory is of no use to another.
So threads that fill a budget in turn would each keep a budget's worth.
"""

cimport cython
from libc.stdint cimport INT64_MAX, int64_t, uint64_t

from .clock cimport monotonic_seconds


cdef extern from "heap.h" nogil:
    int64_t resident_bytes()
    void trim_heaps()


cdef enum:
    MIN_INTERVAL = 256 << 10
    MIN_SLACK = 1 << 20
    REST = 50  # a process that grows for reasons of its own spends a fiftieth of its time here


@cython.final
cdef class Trimmer:
    """Not locked. Members of a pool share one, and a race only makes it look early or late."""

    def __cinit__(self, uint64_t budget):
        self.budget = min(budget, <uint64_t>INT64_MAX // 4)
        self.interval = max(self.budget // 64, <int64_t>MIN_INTERVAL)
        self.until_look = MIN_INTERVAL
        self.slack = self.budget // 64 + MIN_SLACK

    cdef void _look(self, int64_t counted) noexcept:
        cdef int64_t before = resident_bytes(), after
        cdef double start
        self.until_look = self.interval
        if before <= 0:
            return
        if not self.has_looked:
            self.has_looked, self.other_bytes = True, before - counted
        if before <= self.other_bytes + self.budget + self.slack:
            return
        start = monotonic_seconds()
        if start < self.rests_until:
            return
        with nogil:
            trim_heaps()
            after = resident_bytes() or before
            if before - after < self.slack // 2:
                self.rests_until = start + REST * (monotonic_seconds() - start)
        self.other_bytes = after - counted
