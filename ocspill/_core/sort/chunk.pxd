from libc.stdint cimport uint8_t, uint64_t

from ..base.bytebuffer cimport ByteBuffer
from .gather cimport Walk
from .sortrecord cimport Layout
from .sortentry cimport Table

cdef enum:
    SORT_OVERHEAD = 16  # for each record: its entry, and the sort's scratch space


cdef class Chunk:
    cdef Layout layout
    cdef ByteBuffer records       # bump-allocated; the entries follow them once they are sorted
    cdef size_t count
    cdef size_t budget       # it is full at this much memory, which the last record may pass
    cdef bint is_sorted      # since the last record came
    cdef Table table         # these three are set by sort
    cdef uint64_t* entries
    cdef size_t entry_count

    cdef inline size_t memory_used(self) noexcept:
        return self.records.used + SORT_OVERHEAD * self.count

    # What counts against the budget.
    cdef size_t footprint(self) noexcept
    # Gives back memory beyond the budget. REQUIRES: it is within that, and is not being read.
    cdef int shrink(self) except -1
    cdef bint is_full(self) noexcept
    cdef int add(self, const uint8_t* key, size_t key_size,
                 const uint8_t* value, size_t value_size) except -1
    # Takes whole fixed-size records until it is full, and returns how many.
    cdef size_t add_packed(self, const uint8_t* records, size_t count) except? 0
    cdef int sort(self) except -1
    # REQUIRES: it is sorted.
    cdef Walk walk_from(self, size_t position) noexcept
    cdef int clear(self) except -1

    cdef int _reserve(self, size_t size, size_t count) except -1
    cdef void _list_entries(self) noexcept
