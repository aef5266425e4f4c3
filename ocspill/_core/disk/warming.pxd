from libc.stdint cimport uint64_t

from ..base.helper cimport Job


cdef struct Warming:  # zeroed before first use; the job must be cancelled before `fd` is closed
    Job job
    int fd
    uint64_t limit   # the file is made no longer than this; 0 turns warming off
    uint64_t start   # of the range that was warmed last
    uint64_t stop    # to be zeroed when the file is shortened
    uint64_t judged  # bytes written in this round
    double lateness  # seconds that they took beyond the usual
    int rounds       # that are yet to be warmed


# After each write, on its thread. No byte from `end` on holds data, and the file may grow there.
cdef void note_write(Warming* warming, size_t size, double seconds, uint64_t end) noexcept nogil
