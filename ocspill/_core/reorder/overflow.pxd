from libc.stdint cimport uint8_t, uint64_t

from ..disk.log cimport Log
from .outbox cimport Outbox
from .pile cimport Pile
from .runqueue cimport Run, RunQueue
from ..base.pooling cimport Member
from ..disk.btree cimport BTree

cdef enum Source:
    RUNS, OUTBOX, PILE


cdef class Overflow:
    cdef Log log
    cdef Pile pile              # counted here, though its items are in memory and in the budget
    cdef Outbox outbox
    cdef RunQueue runs
    cdef BTree members          # sequence >> 6 -> a bit for each; stale below the next expected
    cdef uint64_t* mask        # the value set last, until `members` is used otherwise; or NULL
    cdef uint64_t mask_key
    cdef uint64_t count
    cdef uint64_t highest      # no member is greater
    cdef bint has_grown        # the log was written since compaction was last considered
    cdef Source peeked         # where the item that peek gave last came from
    cdef uint64_t outbox_reads
    cdef uint64_t index_memory  # for a structure that has the whole budget
    cdef uint64_t max_runs
    cdef uint64_t waste_blocks

    cdef bint contains(self, uint64_t sequence) except -1
    # Takes the item, or raises and has not. Sequences below `floor` have been delivered.
    cdef int add(self, uint64_t sequence, const uint8_t* item, size_t size, bint tag,
                 uint64_t floor) except -1
    # The same for an untagged item that waits in the pile. False if the sequence is held.
    cdef bint add_to_pile(self, uint64_t sequence, bytes item) except -1
    cdef int pour_pile(self, uint64_t floor) except -1
    # The bytes and tag of `sequence`, which nothing held may precede; None if it is not held.
    cdef bytes peek(self, uint64_t sequence, uint64_t room, bint* tag)
    # Removes the item that peek has just given.
    cdef int advance(self) except -1
    # Removes `sequence` unread, and returns whether it was held.
    cdef bint abandon(self, uint64_t sequence) except -1
    # As Member's, for the fixed buffers.
    cdef uint64_t usage(self, Member member) noexcept
    cdef int fit(self, Member member, uint64_t floor) except -1
    cdef void close(self) noexcept

    cdef int _tidy(self, uint64_t floor) except -1
    cdef void _count_out(self) noexcept
    cdef int _seek_what_can_be(self, uint64_t floor) except -1
    cdef int _forget_below(self, uint64_t floor) except -1
    cdef int _compact(self, uint64_t floor) except -1
    cdef int _move_head(self, RunQueue merging, Run run) except -1
