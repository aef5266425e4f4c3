"""The last merge of small records of one size, as radix sorts of batches that fit in the cache.

A batch takes from every run the records up to one key. Unlike a tree's, the cost for each record
does not grow with the number of runs, and the helper thread can sort some batches while the caller
reads the next. Records that tie are the same bytes, so stability takes no care. The runs of a
unique sort have no repeats of their own, so all the copies of a record fall into one batch.
"""

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from ..base.bytebuffer cimport ByteBuffer
from ..base.cursor cimport take
from ..base.helper cimport Job, cancel, finish, has_helper, is_done, post
from ..base.syscalls cimport reallocate
from .gather cimport gather
from .merge cimport Merge, Source
from .radix cimport list_entries, sort_quietly, workspace_size
from .sortentry cimport Table, address_of
from .sortrecord cimport Layout, Record, are_same, compare_bytes

cdef enum:
    BATCH_MEMORY = 384 << 10  # about the second-level cache
    MIN_MEMORY = 64 << 10
    MAX_RECORD = 64           # a tree copies a record once, and a batch twice
    MIN_RUNS = 3
    STRIDE = 8                # records


cdef size_t batch_records(const Layout* layout, size_t budget) noexcept:
    return min(budget // 64, <size_t>BATCH_MEMORY) // (layout.record_size + 2 * sizeof(uint64_t))


cdef bint suits_batches(const Layout* layout, size_t runs, size_t frame_bytes,
                        size_t budget) noexcept:
    if not 0 < layout.record_size <= MAX_RECORD or layout.unique_size or budget // 64 < MIN_MEMORY:
        return False
    # Each cut looks at every run, and there is a cut for each frame and each half of a batch.
    cdef size_t cut = min(frame_bytes // layout.record_size, batch_records(layout, budget) // 2)
    return MIN_RUNS <= runs <= cut // 2 and has_helper()  # on one core, a tree is faster


cdef void sort_batch(Job* job) noexcept nogil:
    cdef Batch* batch = <Batch*>job
    cdef size_t count = batch.size // batch.layout.record_size
    cdef Table table = list_entries(&batch.layout, batch.records, batch.size, batch.entries)
    if batch.is_mixed:
        sort_quietly(&table, batch.entries, batch.entries + count, count, batch.workspace)
        if table.layout.unique:
            count = drop_repeats(table, batch.entries, count)
    table.layout.unique = False
    batch.walk.table, batch.walk.entries = table, batch.entries
    batch.walk.count, batch.walk.position = count, 0


cdef size_t drop_repeats(Table table, uint64_t* entries, size_t count) noexcept nogil:
    """Here, so that the caller's thread need not. Returns how many are left."""
    cdef const uint8_t* previous = address_of(&table, entries[0])
    cdef uint64_t entry
    cdef size_t kept = 1
    for entry in entries[1:count]:
        entries[kept] = entry
        kept += not are_same(previous, address_of(&table, entry), table.layout.record_size)
        previous = address_of(&table, entry)
    return kept


cdef inline bint is_after(const Layout* layout, const uint8_t* a, const uint8_t* b) noexcept:
    cdef int order = compare_bytes(a, b, layout.record_size)
    return order < 0 if layout.descending else order > 0


cdef inline size_t size_up_to(const Layout* layout, const uint8_t* bound, const uint8_t* records,
                              size_t most) noexcept:
    """In strides, not by halves: reads that go forward do not wait for each other."""
    cdef size_t size = 0, each = layout.record_size, stride = STRIDE * each
    while size + stride <= most and not is_after(layout, records + size + stride - each, bound):
        size += stride
    while size < most and not is_after(layout, records + size, bound):
        size += each
    return size


cdef size_t mark_slices(Layout layout, Slice* slices, size_t count, size_t reach,
                        size_t room) noexcept:
    """Up to the least key that ends a source's reach. Gives their sum, or gives up past `room`."""
    cdef const uint8_t* bound = NULL
    cdef const uint8_t* start
    cdef size_t index, size, most, total = 0
    for index in range(count):
        most = slices[index].size = min(slices[index].cursor.left, reach)
        start = slices[index].cursor.at + most - layout.record_size
        if not bound or is_after(&layout, bound, start):
            bound = start
    for index in range(count):
        size = slices[index].size = size_up_to(
            &layout, bound, slices[index].cursor.at, slices[index].size
        )
        total += size
        if total > room:
            break
    return total


@cython.final
cdef class BatchMerge(Merge):
    """It holds records that have left their sources, so it cannot be dropped and made again."""

    def __cinit__(self, frames, layout, sources, size_t budget):
        cdef size_t index, records = batch_records(&self.layout, budget)
        cdef size_t entry_bytes = 2 * records * sizeof(uint64_t)
        cdef size_t workspace = workspace_size(records)
        cdef Batch* batch
        self.capacity = records * self.layout.record_size
        self.unfinished, self.giving = list(self.sources), len(self.sources)
        self.slices = <Slice*>reallocate(NULL, len(self.sources) * sizeof(Slice))
        for index in range(<size_t>BATCHES):
            batch = &self.batches[index]
            batch.job.run, batch.layout = sort_batch, self.layout
            batch.entries = <uint64_t*>reallocate(NULL, entry_bytes + workspace + self.capacity)
            batch.workspace = <uint8_t*>batch.entries + entry_bytes
            batch.records = <uint8_t*>batch.workspace + workspace

    def __dealloc__(self):
        cdef size_t index
        for index in range(<size_t>BATCHES):
            cancel(&self.batches[index].job)
            free(self.batches[index].entries)
        free(self.slices)

    cdef inline Batch* _batch(self, size_t age) noexcept nogil:
        return &self.batches[(self.oldest + age) % <size_t>BATCHES]

    cdef int _append(self, ByteBuffer buffer, size_t size) except -1:
        if not self.pending:
            self._cut_batches()
        if not self.pending:
            return 0
        cdef Batch* batch = self._batch(0)
        if not is_done(&batch.job):
            with nogil:
                self._await_oldest()
        buffer.used = gather(&batch.walk, buffer.data, size)
        if batch.walk.position == batch.walk.count:
            self.oldest = (self.oldest + 1) % <size_t>BATCHES
            self.pending -= 1
            self._cut_batches()
        return 0

    cdef void _await_oldest(self) noexcept nogil:
        """Rather than wait, sort those that the helper would come to last."""
        cdef size_t age = self.pending
        while age and not is_done(&self._batch(0).job):
            age -= 1
            finish(&self._batch(age).job)

    cdef int _cut_batches(self) except -1:
        cdef Batch* batch
        while self.unfinished and self.pending < <size_t>BATCHES:
            batch = self._batch(self.pending)
            batch.size, batch.is_mixed = 0, False
            try:
                while batch.size <= self.capacity // 2 and self._load_sources():
                    self._cut(batch, len(self.unfinished))
            finally:
                if batch.size:
                    self.pending += 1
                    with nogil:
                        post(&batch.job)
        return 0

    cdef size_t _load_sources(self) except? 0:
        """Give each a record at its cursor, or drop it. Returns how many are left."""
        cdef Py_ssize_t index = 0
        cdef Source source
        cdef Record record
        while index < len(self.unfinished):
            source = <Source>self.unfinished[index]
            if (source.cursor.left >= self.layout.record_size
                    or source.peek(self.frames, &self.layout, &record)):
                self.slices[index].cursor = &source.cursor
                index += 1
            else:
                del self.unfinished[index]
        return index

    cdef void _cut(self, Batch* batch, size_t count) noexcept:
        """REQUIRES: the batch is at most half full."""
        cdef size_t each = self.layout.record_size, room = self.capacity - batch.size
        cdef size_t index, size, giving = 0
        cdef size_t reach = room // each // min(2 * self.giving, count) * each
        if mark_slices(self.layout, self.slices, count, reach, room) > room:
            mark_slices(self.layout, self.slices, count, room // each // count * each, room)
        for index in range(count):
            size = self.slices[index].size
            if size:
                memcpy(batch.records + batch.size, take(self.slices[index].cursor, size), size)
                batch.size += size
                giving += 1
        self.giving = giving
        batch.is_mixed |= giving > 1
