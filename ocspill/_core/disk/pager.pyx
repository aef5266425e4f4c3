"""Pages of an index, in blocks of the spill file. A page is rewritten in its place."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ..base.bits cimport trailing_zeros
from ..base.cursor cimport Cursor, cursor_over
from ..base.record cimport RECORD_OVERHEAD, seal_record, take_record
from ..base.sizes cimport narrow
from .spillfile cimport PAGE_SIZE, SpillFile
from ..base.syscalls cimport reallocate


@cython.final
cdef class Pager:
    def __cinit__(self, SpillFile file not None):
        self.file = file
        self.full = <uint32_t>((<uint64_t>1 << file.block_size // PAGE_SIZE) - 1)

    def __dealloc__(self):
        free(self.taken)

    cdef int64_t take_place(self) except -1:
        if self.partial:
            while self.taken[self.hint] == 0 or self.taken[self.hint] == self.full:
                self.hint = (self.hint + 1) % self.slots
        else:
            self.hint = self._add_slot()
        cdef int page = trailing_zeros(~self.taken[self.hint])
        self._mark(self.hint, self.taken[self.hint] | <uint32_t>1 << page)
        return (self.hint << self.file.block_shift) + page * PAGE_SIZE

    cdef uint64_t _add_slot(self) except? 0:
        # Whichever slot the file picks, the table has an entry for it.
        cdef uint64_t wanted = self.file.slots.length + 1
        if wanted > self.slots:
            wanted += wanted // 4
            self.taken = <uint32_t*>reallocate(self.taken, wanted * sizeof(uint32_t))
            memset(self.taken + self.slots, 0, narrow(wanted - self.slots) * sizeof(uint32_t))
            self.slots = wanted
        self.file.claim(1)
        try:
            return self.file.take_slot()
        except MemoryError:
            self.file.claimed -= 1
            raise

    cdef void _mark(self, uint64_t slot, uint32_t taken) noexcept:
        self.partial -= 0 < self.taken[slot] < self.full
        self.partial += 0 < taken < self.full
        self.taken[slot] = taken
        if not taken:
            self.file.free_slot(slot)
            self.file.claimed -= 1

    cdef void free_place(self, uint64_t place) noexcept:
        cdef uint64_t slot = place >> self.file.block_shift
        cdef int page = <int>(place % self.file.block_size // PAGE_SIZE)
        self._mark(slot, self.taken[slot] & ~(<uint32_t>1 << page))
        self.hint = slot
        self.file.tidy()

    cdef void free_all(self) noexcept:
        cdef uint64_t slot
        for slot in range(self.slots):
            if self.taken[slot]:
                self._mark(slot, 0)
        free(self.taken)
        self.taken = NULL
        self.slots = self.hint = 0
        self.file.tidy()

    cdef int store(self, uint64_t place, uint8_t* page) except -1:
        seal_record(page, PAGE_SIZE - RECORD_OVERHEAD)
        return self.file.write(place, page, PAGE_SIZE)

    cdef int load(self, uint64_t place, uint8_t* page) except -1:
        self.file.read(place, page, PAGE_SIZE)
        cdef Cursor cursor = cursor_over(page, PAGE_SIZE)
        if take_record(&cursor).overran or cursor.left:
            raise self.file.damaged(f"the index page at offset {place} fails its checksum")
        return 0
