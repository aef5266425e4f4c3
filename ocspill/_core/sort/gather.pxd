from libc.stdint cimport uint8_t, uint64_t

from ..base.bytebuffer cimport ByteBuffer
from ..base.cursor cimport Cursor
from ..base.helper cimport Job
from .sortentry cimport Table

cdef enum:
    MAX_FRAMES = 8  # gathered by one job


cdef struct Walk:  # over sorted entries
    Table table
    const uint64_t* entries
    size_t count
    size_t position


# Copies the next records, as many as fit in `size` bytes, and returns the bytes that it copied.
cdef size_t gather(Walk* walk, uint8_t* target, size_t size) noexcept nogil
# The same in place of the buffer's contents, but at least one record. REQUIRES: one is left.
cdef int gather_some(Walk* walk, ByteBuffer buffer, size_t size) except -1


cdef struct Load:  # frames, which lie frame_bytes apart
    uint8_t* data
    size_t count
    size_t sizes[MAX_FRAMES]


cdef struct Loading:
    Job job
    Walk walk
    size_t frame_bytes
    size_t frames  # in a full load; 0 if the helper is not used
    Load load


cdef class Gatherer:
    cdef Loading next      # the job's, while it is posted
    cdef Load current
    cdef size_t delivered  # frames of `current`
    cdef uint8_t* memory   # of both loads
    cdef ByteBuffer spare  # for a frame that is gathered on this thread

    # The records must not change until `stop`. `total_bytes` says what memory may be spent.
    cdef int start(self, Walk walk, size_t total_bytes, size_t frame_bytes) except -1
    # The next frame's body, valid until the next call. Returns False at the end.
    cdef bint take(self, Cursor* frame) except -1
    cdef void stop(self) noexcept
