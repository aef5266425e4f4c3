"""The part of a reorder buffer's backlog that has left memory or soon will, by sequence."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint64_t

from ..base.pooling cimport Member
from ..base.process cimport pace
from ..base.sizes cimport capped, narrow
from ..disk.frames cimport Frames
from ..disk.log cimport Log
from .outbox cimport OUTBOX_BYTES, Outbox
from ..disk.page cimport Entry
from .pile cimport Pile
from .runqueue cimport Run, RunQueue
from ..disk.spillfile cimport SpillFile
from ..disk.btree cimport BTree

from ...errors import SpillError

cdef enum:
    READ_ALLOWANCE = 2 << 20  # frames kept in memory when the budget has no room for them
    MAX_RUNS = 4096           # about 200 bytes each
    MIN_BUFFER = 4 << 10      # for a member of a pool that is granted nothing
    MIN_INDEX = 20 << 10
    MERGE_WIDTH = 256
    WASTE_BLOCKS = 128        # dead space that is tolerated, on top of an eighth of the live data
    SHORT_RUN_BLOCKS = 6      # a longer run wastes little of itself in the blocks at its ends


@cython.final
cdef class Overflow:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, SpillFile file not None, compressor, uint64_t frame_limit,
                  uint64_t index_memory):
        self.log = Log(file)
        self.runs = RunQueue(Frames(self.log, compressor), READ_ALLOWANCE)
        self.outbox = Outbox(self.runs, frame_limit)
        self.pile = Pile()
        self.members = BTree(file, index_memory)
        self.index_memory, self.max_runs, self.waste_blocks = index_memory, MAX_RUNS, WASTE_BLOCKS

    cdef uint64_t usage(self, Member member) noexcept:
        cdef uint64_t index = self.members.memory()
        return max(
            member.unscaled(OUTBOX_BYTES, self.outbox.used),
            member.unscaled(READ_ALLOWANCE, self.runs.full_allowance - self.runs.allowance),
            member.unscaled(self.index_memory, index - min(index, <uint64_t>MIN_INDEX)),
        )

    cdef int fit(self, Member member, uint64_t floor) except -1:
        cdef size_t runs = 0
        self.runs.set_allowance(member.scaled(READ_ALLOWANCE, MIN_BUFFER))
        self.max_runs = member.scaled(MAX_RUNS, 32)
        self.waste_blocks = member.scaled(WASTE_BLOCKS, 8)
        self.mask = NULL
        while self.max_runs < self.runs.count() != runs:
            runs = self.runs.count()
            self._compact(floor)
        capacity = narrow(member.scaled(OUTBOX_BYTES, MIN_BUFFER))
        self.outbox.resize(capacity, min(capped(member.limit // 8), capacity))
        self.log.resize_staging(member.scaled(OUTBOX_BYTES, 0))
        return self.members.set_memory(member.scaled(self.index_memory, 0))

    cdef void close(self) noexcept:
        self.log.drop_coming()
        self.log.file.close()
        self.runs.release_all()
        self.members.clear()
        self.pile.clear()
        self.outbox.close()
        self.log.close()
        self.runs.frames.compressor = None
        self.count = 0

    cdef bint contains(self, uint64_t sequence) except -1:
        cdef uint64_t mask = 0
        if self.count and sequence <= self.highest:
            self.mask = NULL
            self.members.get(sequence >> 6, &mask)
        return mask >> (sequence & 63) & 1

    cdef int add(self, uint64_t sequence, const uint8_t* item, size_t size, bint tag,
                 uint64_t floor) except -1:
        if self.has_grown:
            self._tidy(floor)
        if not self.mask or sequence >> 6 != self.mask_key:
            self.mask = NULL
            self.members.prepare(sequence >> 6)
        self.has_grown = self.outbox.add(sequence, item, size, tag)
        if not self.mask:
            self.mask, self.mask_key = self.members.value_for(sequence >> 6), sequence >> 6
        self.mask[0] |= <uint64_t>1 << (sequence & 63)
        self.highest = max(self.highest, sequence)
        self.count += 1
        return 0

    cdef bint add_to_pile(self, uint64_t sequence, bytes item) except -1:
        cdef uint64_t bit = <uint64_t>1 << (sequence & 63)
        self.mask = NULL
        cdef uint64_t* mask = self.members.emplace(sequence >> 6)
        if mask[0] & bit:
            return False
        self.pile.add(sequence, item)
        mask[0] |= bit
        self.highest = max(self.highest, sequence)
        self.count += 1
        return True

    cdef int pour_pile(self, uint64_t floor) except -1:
        if self.has_grown:
            self._tidy(floor)
        self.has_grown = True
        return self.pile.pour(self.outbox)

    cdef int _tidy(self, uint64_t floor) except -1:
        self.has_grown, self.mask = False, NULL
        self._forget_below(floor)
        return self._compact(floor)

    cdef bytes peek(self, uint64_t sequence, uint64_t room, bint* tag):
        self.peeked = RUNS
        if self.runs.has_head(sequence):
            return self.runs.peek(room, tag)
        if self.outbox.has_head(sequence):
            self.peeked = OUTBOX
            return self.outbox.peek(tag)
        if self.pile.has_head(sequence):
            self.peeked, tag[0] = PILE, False
            return self.pile.peek()
        if not self.runs.unsought:
            return None
        try:
            self.runs.seek_all(sequence)
        except SpillError:
            # An unreadable run is this sequence's concern only if it must be in there.
            if not self.runs.has_head(sequence) and self.contains(sequence):
                raise
        return self.runs.peek(room, tag) if self.runs.has_head(sequence) else None

    cdef int advance(self) except -1:
        if self.peeked == PILE:
            self.pile.advance()
        elif self.peeked == OUTBOX:
            self.outbox.advance()
            self.outbox_reads += 1
        else:
            self.runs.advance()
        self._count_out()
        return 0

    cdef bint abandon(self, uint64_t sequence) except -1:
        self._seek_what_can_be(sequence)
        if self.runs.has_head(sequence):
            self.runs.abandon()
        elif self.outbox.has_head(sequence):
            self.outbox.advance()
        elif self.pile.has_head(sequence):
            self.pile.peek()
            self.pile.advance()
        elif not self.runs.unsought or not self.contains(sequence):
            return False
        self._count_out()
        return True

    cdef void _count_out(self) noexcept:
        self.count -= 1
        if not self.count:
            self.runs.release_all()
            self.members.clear()
            self.highest, self.mask = 0, NULL

    cdef int _seek_what_can_be(self, uint64_t floor) except -1:
        try:
            self.runs.seek_all(floor)
        except SpillError:
            pass  # such a run stays unsought, and is reported when its turn comes
        return 0

    cdef int _forget_below(self, uint64_t floor) except -1:
        cdef Entry entry
        while self.members.scan(0, True, &entry, 1) and entry.key < floor >> 6:
            self.members.pop(entry.key, &entry.value)
        return 0

    cdef int _compact(self, uint64_t floor) except -1:
        """Merge short runs, when they are too many for memory or pin too many dead bytes."""
        cdef uint64_t runs = self.runs.count(), least = 0
        cdef size_t turns = 0
        cdef uint64_t block = self.log.file.block_size, short
        cdef uint64_t tolerated = min(self.waste_blocks * block, self.log.file.max_bytes // 4)
        if runs > self.max_runs:
            short = self.log.live // runs
        elif self.log.waste() > self.log.live // 8 + tolerated:
            short = SHORT_RUN_BLOCKS * block
        else:
            return 0
        self._seek_what_can_be(floor)
        cdef RunQueue merging = self.runs.lend(short, MERGE_WIDTH)
        if merging is None:
            return 0
        self.outbox.tail = None
        merging.allowance = self.runs.full_allowance // 4
        try:
            while merging.queued:
                pace(&turns, 1 << 14)
                run = merging.find_least(least)
                least = run.head + 1
                self._move_head(merging, run)
        finally:
            merging.unload_all()
        return 0

    cdef int _move_head(self, RunQueue merging, Run run) except -1:
        cdef bint tag = False
        try:
            item = merging.peek(0, &tag)
        except SpillError:
            run.is_suspect = True
            merging.abandon()
            merging.unsought.clear()
            return 0
        self.outbox.add(run.head, <uint8_t*>PyBytes_AS_STRING(item), len(item), tag)
        run.floor = max(run.head + 1, run.head)
        merging.advance()
        if merging.unsought:
            try:
                merging.seek_all(0)
            except SpillError:
                merging.unsought.clear()
        return 0
