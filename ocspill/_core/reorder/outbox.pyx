"""Evicted items, gathered as bytes until there are enough to write as one sorted run.

This keeps runs long, and so few, however small the budget or the batch that was evicted.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove

from ..base.bits cimport store_le32
from ..base.lists cimport take_last
from ..base.sizes cimport capped, narrow
from ..disk.frames cimport FRAME_BYTES, Header
from ..disk.page cimport Entry
from .runqueue cimport ENTRY_OVERHEAD, Run, RunQueue
from ..base.syscalls cimport reallocate

cdef enum:
    IN_ORDER_BYTES = 128 << 10  # enough, when it only makes a run longer; it stays in cache
    ENTRY_SIZE = 16
    # While runs interleave, each has a frame in memory: this lets a thousand of them fit.
    SCATTERED_FRAME = 3 << 10
    MIN_FRAME = 256
    DENSE_SPAN = 4             # a frame that holds one sequence in this many meets few others
    DIRECT_SIZE = 16 << 10     # an item that is worth a frame of its own, to save two copies


cdef inline size_t size_in(uint64_t entry) noexcept:
    return <uint32_t>entry >> 1


cdef void remove_least(Entry* heap, size_t count) noexcept:
    """Swap the least entry to the end, and make a heap of the rest."""
    cdef size_t at = 0, child = 1
    count -= 1
    cdef Entry moving = heap[count]
    heap[count] = heap[0]
    while child < count:
        child += child + 1 < count and heap[child + 1].key < heap[child].key
        if moving.key < heap[child].key:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = moving


cdef void sort_heap(Entry* heap, size_t count) noexcept:
    cdef size_t index
    for index in range(count, 1, -1):
        remove_least(heap, index)
    for index in range(count // 2):
        heap[index], heap[count - 1 - index] = heap[count - 1 - index], heap[index]


@cython.final
cdef class Outbox:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, RunQueue runs not None, uint64_t frame_limit):
        self.runs = runs
        self.frames = runs.frames
        self.is_sorted = True
        self.capacity = narrow(min(self.frames.log.file.max_bytes // 8, <uint64_t>OUTBOX_BYTES))
        self.frame_limit = min(max(capped(frame_limit), <size_t>MIN_FRAME), <size_t>FRAME_BYTES)

    def __dealloc__(self):
        self.close()

    cdef void close(self) noexcept:
        free(self.data)
        free(self.entries)
        self.data, self.entries, self.count = NULL, NULL, 0

    cdef int resize(self, size_t capacity, size_t frame_limit) except -1:
        capacity = min(capacity, capped(self.frames.log.file.max_bytes // 8))
        frame_limit = min(max(frame_limit, <size_t>MIN_FRAME), <size_t>FRAME_BYTES)
        if self.count and self.used + self.count * ENTRY_SIZE > capacity:
            self._flush()
        if not self.count:
            self.close()
        elif capacity != self.capacity or frame_limit != self.frame_limit:
            # Each step leaves both large enough for the capacity then.
            self.capacity = min(self.capacity, capacity)
            self.frame_limit = min(self.frame_limit, frame_limit)
            self.entries = <Entry*>reallocate(self.entries, capacity)
            self.data = <uint8_t*>reallocate(self.data, capacity + frame_limit)
        self.capacity, self.frame_limit = capacity, frame_limit
        return 0

    cdef bint add(self, uint64_t sequence, const uint8_t* item, size_t size, bint tag) except -1:
        cdef Header header
        cdef bint is_full = self.used + size + (self.count + 1) * ENTRY_SIZE > self.capacity
        if self.is_sorted and self.count and not is_full and (
            self.used > IN_ORDER_BYTES or sequence < self.entries[self.count - 1].key
        ):
            # The end of one batch belongs with its run, not in the middle of the next.
            is_full = self._extends_tail(self.entries[0].key)
        cdef bint is_direct = size + ENTRY_SIZE > self.capacity // 4
        if is_full and not is_direct:
            self._flush()
        if is_direct or (size >= DIRECT_SIZE and not self.count and self._extends_tail(sequence)):
            header = Header(sequence, sequence, 0, 0, tag, 0, 0)
            self._write(&header, item, size)
            return True
        if not self.data:
            # Only what is touched takes memory, and the two together are within the capacity.
            self.entries = <Entry*>reallocate(self.entries, self.capacity)
            self.data = <uint8_t*>reallocate(NULL, self.capacity + self.frame_limit)
        if size:
            memcpy(self.data + self.used, item, size)

        cdef size_t at = self.count
        self.is_sorted = not at or (self.is_sorted and self.entries[at - 1].key < sequence)
        while not self.is_sorted and at and sequence < self.entries[(at - 1) // 2].key:
            self.entries[at] = self.entries[(at - 1) // 2]
            at = (at - 1) // 2
        self.entries[at] = Entry(sequence, <uint64_t>self.used << 32 | size << 1 | tag)
        self.count += 1
        self.used += size
        return is_full

    cdef bytes peek(self, bint* tag):
        cdef uint64_t entry = self.entries[0].value
        tag[0] = entry & 1
        return PyBytes_FromStringAndSize(<char*>self.data + (entry >> 32), size_in(entry))

    cdef void advance(self) noexcept:
        remove_least(self.entries, self.count)
        self.is_sorted = False
        self.count -= 1
        if not self.count:
            self.used = 0

    cdef int _flush(self) except -1:
        cdef size_t done = 0
        if not self.is_sorted:
            sort_heap(self.entries, self.count)
            self.is_sorted = True
        self.frames.log.skip_first_staging()
        try:
            while done < self.count:
                done += self._write_frame(self.entries + done, self.count - done)
        finally:
            self.count -= done
            if done:
                memmove(self.entries, self.entries + done, self.count * ENTRY_SIZE)
        self.used = 0
        return 0

    cdef int _write_frame(self, const Entry* entries, size_t count) except -1:
        """Write as many of the entries as suit one frame, and return how many."""
        cdef uint64_t first = entries[0].key, entry = entries[0].value, distance
        cdef Header header = Header(first, first, 0, 0, entry & 1, 0, 0)
        cdef uint8_t* body = self.data + self.capacity
        cdef size_t size = 0, grown, taken = 0
        if 2 * (ENTRY_OVERHEAD + size_in(entry)) > self.frame_limit:
            self._write(&header, self.data + (entry >> 32), size_in(entry))
            return 1
        while taken < count:
            distance, entry = entries[taken].key - first, entries[taken].value
            grown = size + ENTRY_OVERHEAD + size_in(entry)
            if grown > self.frame_limit or distance > UINT32_MAX:
                break
            if grown > SCATTERED_FRAME and distance > DENSE_SPAN * taken:
                break
            store_le32(body + size, <uint32_t>distance)
            store_le32(body + size + 4, <uint32_t>entry)
            memcpy(body + size + ENTRY_OVERHEAD, self.data + (entry >> 32), size_in(entry))
            size = grown
            taken += 1
        header.count, header.last = taken, entries[taken - 1].key
        self._write(&header, body, size)
        return taken

    cdef bint _extends_tail(self, uint64_t sequence) noexcept:
        return (
            self.tail is not None
            and self.tail.offset < self.tail.end == self.frames.log.end
            and sequence > self.tail_last
        )

    cdef int _write(self, Header* header, const uint8_t* body, size_t size) except -1:
        cdef bint extends = self._extends_tail(header.first)
        cdef Run run = self.tail if extends else Run()
        if not extends:
            # Queued first, because nothing may fail once the frame is written.
            run.offset = run.end = self.frames.log.end
            self.runs.unsought.append(run)
        try:
            if header.count:
                self.frames.write(header, body, size)
            else:
                self.frames.write_item(header, body, size)
        except BaseException:
            if not extends:
                take_last(self.runs.unsought)
            raise
        run.end = self.frames.log.end
        self.tail, self.tail_last = run, header.last
        return 0
