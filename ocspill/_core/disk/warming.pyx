"""Has the helper thread find pages of the page cache for the part of a file that comes next.

In a virtual machine, the first touch of a page that the host has taken back costs several times
the write itself. Reading a hole moves that off the writer's thread, and takes no disk space.
"""

from libc.stdint cimport uint64_t

cimport ocspill._core.base.syscalls as syscalls
from ..base.helper cimport Job, is_done, post

cdef enum:
    ROUND = 8 << 20     # bytes that are judged together, and warmed together
    ROUNDS = 16         # then it is tried without: a warmed write says nothing of a cold one
    MIN_END = 32 << 20  # a smaller file is not worth a thread
    # Picoseconds: twice what a byte usually takes. While writes are quicker, it would waste CPU.
    SLOW_BYTE = 500

cdef int slow_byte = SLOW_BYTE


def assume_slow_writes(bint are_slow):
    """For tests."""
    global slow_byte
    slow_byte = 0 if are_slow else SLOW_BYTE


cdef void note_write(Warming* warming, size_t size, double seconds, uint64_t end) noexcept nogil:
    warming.lateness += seconds - 1e-12 * slow_byte * size
    warming.judged += size
    if warming.judged >= ROUND:
        warming.rounds = ROUNDS if warming.lateness > 0 else max(warming.rounds - 1, 0)
        warming.judged, warming.lateness = 0, 0
    if not warming.rounds or end < MIN_END or not is_done(&warming.job):
        return
    cdef uint64_t start = max(warming.stop, end)
    if start < end + ROUND // 2 and start + ROUND <= warming.limit:
        warming.job.run, warming.start, warming.stop = run_warming, start, start + ROUND
        if syscalls.try_lengthening(warming.fd, warming.stop):
            post(&warming.job)


cdef void run_warming(Job* job) noexcept nogil:
    cdef Warming* warming = <Warming*>job
    syscalls.bring_into_cache(warming.fd, warming.start, ROUND)
