"""Chooses what to ask of the disk in advance, while long records are read in the log's order.

The kernel alone keeps about one request in flight, so the device idles between two of them.
"""

from libc.stdint cimport uint64_t

cdef enum:
    MAX_GAP = 4096       # between records that count as neighbours; a header is in it
    MAX_LEAD = 16 << 20  # outlasts the wait for a hole
    STEP = 128 << 10     # within Linux's default window, so that it sees one stream
    LONG_STEP = 4 << 20  # while all is in the cache, and the calls would only cost time


cdef void note_long_read(Scout* scout, uint64_t offset, uint64_t size) noexcept nogil:
    if not scout.reached <= offset <= scout.reached + MAX_GAP:
        scout.began, scout.next = offset + size, 0
    scout.reached = offset + size
    scout.next = max(scout.next, scout.reached)


cdef bint is_due(const Scout* scout) noexcept nogil:
    # No further than the reader has come, so that a wrong guess at most doubles what is read.
    return scout.next < scout.reached + min(scout.reached - scout.began, <uint64_t>MAX_LEAD)


cdef void step_on(Scout* scout, bint was_missing) noexcept nogil:
    cdef uint64_t step = STEP if was_missing or scout.cached < MAX_LEAD else LONG_STEP
    scout.cached = 0 if was_missing else scout.cached + step
    scout.next += step
