from cpython.object cimport PyObject
from libc.stdint cimport uint32_t, uint64_t

from ..base.bits cimport prefetch
from ..base.cursor cimport Cursor
from ..base.sizes cimport narrow
from ..disk.frames cimport Ahead, Frames, Header

cdef enum:
    # In a packed frame, an item follows its u32 distance from header.first and u32 size << 1 | tag.
    ENTRY_OVERHEAD = 8

cdef enum Tenure:  # on what terms a run keeps its frame in memory
    ABSENT
    PASSING  # for one item only
    ALLOWED  # within the fixed allowance for reading
    CHARGED  # as part of the caller's budget


cdef inline void prefetch_item(const void* item) noexcept:
    """As much as a small item takes. The CPU sees for itself where a longer one goes on."""
    cdef int line
    for line in range(5):
        prefetch(<const char*>item + 64 * line)


cdef class Run:  # what each item needs comes first, to share lines of the CPU's cache
    cdef uint64_t head       # the next item's sequence, while the run is queued
    cdef PyObject* chained   # the next run of its bucket, or NULL
    cdef bytes body          # None exactly if the tenure is ABSENT
    cdef Tenure tenure
    cdef uint32_t start      # of the entries, in `body`
    cdef uint32_t at         # of the head's entry, from `start`
    cdef uint32_t left       # items of this frame not yet taken
    cdef Header header
    cdef Ahead ahead
    cdef uint64_t offset     # of the current frame; all before it is released
    cdef uint64_t frame_end  # where the frame ends, or the head's last frame once that was read
    cdef uint64_t end
    cdef uint64_t floor      # items below this were moved to another run
    cdef Py_ssize_t index    # in `queued`
    cdef bint is_suspect     # a read failed while merging, so it is left out of merges


cdef class RunQueue:
    cdef Frames frames
    cdef list queued         # runs whose head is known, in no order
    cdef PyObject** buckets  # of those runs, by the low bits of their heads; NULL before the first
    cdef size_t mask         # the number of buckets, less one
    cdef PyObject* found     # by the last has_head or find_least
    cdef list unsought       # runs whose head must still be read from the file
    cdef set charged_runs
    cdef Run coming          # its head is being read ahead, and is charged; or None
    cdef uint64_t allowance  # bytes that ALLOWED frames may still take
    cdef uint64_t full_allowance
    cdef uint64_t wasted     # bytes read for one item of a frame, for want of room to keep it
    cdef uint64_t charged    # bytes of CHARGED frames, and of the item that is coming
    cdef uint64_t reloaded   # items in ALLOWED and CHARGED frames
    cdef uint64_t loads      # reads of a frame

    cdef int add(self, Run run) except -1

    cdef inline bint has_head(self, uint64_t sequence) noexcept:
        self.found = self.buckets[narrow(sequence & self.mask)] if self.buckets else NULL
        while self.found and (<Run>self.found).head != sequence:
            self.found = (<Run>self.found).chained
        return self.found != NULL

    cdef inline size_t count(self) noexcept:
        return len(self.queued) + len(self.unsought)

    # The run with the least head, which none has below `floor`. REQUIRES: one is queued.
    cdef Run find_least(self, uint64_t floor)
    # Reads the heads of unsought runs, dropping items below `floor`; raises the first failure.
    cdef int seek_all(self, uint64_t floor) except -1

    # These five concern the head that has just been found.
    # Its bytes and tag. Up to `room` bytes of the budget may go to keeping its frame.
    cdef bytes peek(self, uint64_t room, bint* tag)
    # Starts to read it, if it is large and fits in `room` bytes of the budget.
    cdef void read_ahead(self, uint64_t room) noexcept
    # peek and advance in one, for the common case: untagged, and not the last of a kept frame.
    cdef bytes take_plain(self)
    # Moves past the item that peek has just given.
    cdef int advance(self) except -1
    # Moves past it without reading it.
    cdef int abandon(self) except -1

    cdef int give_up_charged(self) except -1
    # A queue of up to `most` runs of at most `size` bytes, or None if there are not two. They stay
    # in this queue too, as unsought, so that no failure can lose them.
    cdef RunQueue lend(self, uint64_t size, int most)
    cdef void set_allowance(self, uint64_t size) noexcept
    cdef void unload_all(self) noexcept
    cdef void release_all(self) noexcept

    cdef bint _seek(self, Run run, uint64_t floor) except -1
    cdef int _load(self, Run run, uint64_t room) except -1
    cdef bytes _read_alone(self, Run run)
    cdef void _drop_coming(self) noexcept
    cdef void _unload(self, Run run) noexcept
    cdef void _step(self, Run run) noexcept
    cdef void _step_to(self, Run run, Cursor* entry) noexcept
    cdef void _leave_frame(self, Run run) noexcept
    cdef int _reserve(self, size_t runs) except -1
    cdef void _chain_all(self) noexcept
    cdef void _chain(self, Run run) noexcept
    cdef void _unchain(self, Run run) noexcept
    cdef void _remove(self, Run run) noexcept
    cdef void _look_ahead(self, uint64_t sequence) noexcept
