"""Records copied out in the order of their entries, ahead of time if there is a second core."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free

from ..base.bits cimport prefetch
from ..base.bytebuffer cimport ByteBuffer
from ..base.cursor cimport Cursor, cursor_over
from ..base.helper cimport Job, cancel, finish, has_helper, post
from ..base.syscalls cimport reallocate
from .sortentry cimport Table, address_of, record_of
from .sortrecord cimport Record, copy_record, is_repeat

cdef enum:
    AHEAD = 32             # records; each is a cache miss
    MIN_LOAD = 128 << 10   # less takes no longer than waking a thread


cdef size_t gather(Walk* walk, uint8_t* target, size_t size) noexcept nogil:
    cdef Table table = walk.table
    cdef const uint64_t* entries = walk.entries
    cdef size_t used = 0, position = walk.position, count = walk.count
    cdef Record record, previous
    previous.key, previous.key_size = NULL, 0
    while position < count:
        if position + AHEAD < count:
            prefetch(address_of(&table, entries[position + AHEAD]))
            prefetch(address_of(&table, entries[position + AHEAD]) + 31)
        record_of(&table, entries[position], &record)
        if not is_repeat(&table.layout, &record, &previous):
            if used + record.size > size:
                break
            copy_record(target + used, &record)
            used += record.size
            previous.key, previous.key_size = record.key, record.key_size
        position += 1
    walk.position = position
    return used


cdef int gather_some(Walk* walk, ByteBuffer buffer, size_t size) except -1:
    cdef Record record
    record_of(&walk.table, walk.entries[walk.position], &record)
    size = max(size, record.size)
    buffer.reserve(size)
    with nogil:
        buffer.used = gather(walk, buffer.data, size)
    return 0


cdef void fill_load(Job* job) noexcept nogil:
    """It stops at a record that is larger than a frame."""
    cdef Loading* loading = <Loading*>job
    cdef Load* load = &loading.load
    cdef size_t size = loading.frame_bytes
    while load.count < loading.frames:
        load.sizes[load.count] = gather(&loading.walk, load.data + load.count * size, size)
        if not load.sizes[load.count]:
            return
        load.count += 1


@cython.final
cdef class Gatherer:
    """The frames of one run. The helper fills one load of them while the caller writes another."""

    def __cinit__(self, ByteBuffer spare not None):
        self.spare = spare
        self.next.job.run = fill_load

    def __dealloc__(self):
        cancel(&self.next.job)
        free(self.memory)

    cdef int start(self, Walk walk, size_t total_bytes, size_t frame_bytes) except -1:
        cdef size_t frames = min(total_bytes // 64 // frame_bytes, <size_t>MAX_FRAMES)
        self.next.walk, self.next.frame_bytes = walk, frame_bytes
        if frames * frame_bytes >= MIN_LOAD and has_helper():
            self.memory = <uint8_t*>reallocate(NULL, 2 * frames * frame_bytes)
            self.current.data, self.next.load.data = self.memory, self.memory + frames * frame_bytes
            self.next.frames = frames
        return 0

    cdef bint take(self, Cursor* frame) except -1:
        if self.next.frames and self.delivered == self.current.count:
            with nogil:
                finish(&self.next.job)
                if not self.next.load.count:
                    fill_load(&self.next.job)
                self.current, self.next.load = self.next.load, self.current
                self.delivered = self.next.load.count = 0
                if self.current.count == self.next.frames:
                    post(&self.next.job)
        if self.delivered < self.current.count:
            frame[0] = cursor_over(
                self.current.data + self.delivered * self.next.frame_bytes,
                self.current.sizes[self.delivered],
            )
            self.delivered += 1
            return True
        if self.next.walk.position == self.next.walk.count:
            return False
        gather_some(&self.next.walk, self.spare, self.next.frame_bytes)
        frame[0] = cursor_over(self.spare.data, self.spare.used)
        return True

    cdef void stop(self) noexcept:
        with nogil:
            cancel(&self.next.job)
