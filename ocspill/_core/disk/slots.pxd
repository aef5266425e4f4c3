from libc.stdint cimport uint8_t, uint64_t

cdef enum SlotState:
    HOLE     # free, and takes no disk space
    SPARE    # free, but still on the disk: the cheapest to write again
    LEAVING  # free, and about to be a hole
    BARE     # taken, and yet to get an extent of its own
    USED


cdef class Slots:
    cdef uint8_t* states     # a SlotState for each
    cdef uint64_t length     # entries of `states` in use
    cdef uint64_t capacity   # entries of `states` allocated
    cdef uint64_t counts[5]  # slots in each state
    cdef uint64_t lowest[5]  # no slot below this one is in that state

    cdef inline uint64_t count(self, SlotState state) noexcept:
        return self.counts[<int>state]

    cdef inline uint64_t count_taken(self) noexcept:
        return self.counts[<int>BARE] + self.counts[<int>USED]

    cdef inline bint is_in(self, uint64_t slot, SlotState state) noexcept:
        return slot < self.length and self.states[slot] == state

    cdef int extend(self, uint64_t count, SlotState state) except -1
    cdef void set(self, uint64_t slot, SlotState state) noexcept
    # The next slot in that state from `first` on, or `length` if there is none.
    cdef uint64_t find(self, SlotState state, uint64_t first) noexcept
    # What `length` would be without the free slots at the end.
    cdef uint64_t end_of_taken(self) noexcept
    cdef void shorten(self, uint64_t length) noexcept
