"""The state of each block-sized slot of a spill file."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memchr, memset

from ..base.sizes cimport narrow
from ..base.syscalls cimport reallocate


@cython.final
cdef class Slots:
    """Not locked: the structure that owns it is."""

    def __dealloc__(self):
        free(self.states)

    cdef int extend(self, uint64_t count, SlotState state) except -1:
        cdef uint64_t capacity = 2 * (self.length + count) + 64
        if self.length + count > self.capacity:
            self.states = <uint8_t*>reallocate(self.states, capacity)
            self.capacity = capacity
        memset(self.states + self.length, state, narrow(count))
        self.counts[<int>state] += count
        self.lowest[<int>state] = min(self.lowest[<int>state], self.length)
        self.length += count
        return 0

    cdef void set(self, uint64_t slot, SlotState state) noexcept:
        self.counts[self.states[slot]] -= 1
        self.counts[<int>state] += 1
        self.states[slot] = <uint8_t>state
        self.lowest[<int>state] = min(self.lowest[<int>state], slot)

    cdef uint64_t find(self, SlotState state, uint64_t first) noexcept:
        cdef uint64_t* lowest = &self.lowest[<int>state]
        cdef uint64_t start = max(first, lowest[0])
        if start >= self.length or not self.count(state):
            return self.length
        cdef void* found = memchr(self.states + start, state, narrow(self.length - start))
        if not found:
            return self.length
        if start == lowest[0]:
            lowest[0] = <uint8_t*>found - self.states
        return <uint8_t*>found - self.states

    cdef uint64_t end_of_taken(self) noexcept:
        cdef uint64_t end = self.length
        while end and self.states[end - 1] not in (BARE, USED):
            end -= 1
        return end

    cdef void shorten(self, uint64_t length) noexcept:
        while self.length > length:
            self.length -= 1
            self.counts[self.states[self.length]] -= 1
