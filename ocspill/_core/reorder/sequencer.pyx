"""What both reorder buffers share: the delivery cursor, the lock, and the public calls."""

cimport cython
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_AsUnsignedLongLong
from cpython.number cimport PyNumber_Index
from libc.stdint cimport uint64_t

from ..base.clock cimport monotonic_seconds
from ..base.process cimport pace
from ..base.steps cimport END, Steps, new_steps
from ..base.pooling cimport Member
from ..base.sizes cimport countable

import sys

from ..._shared.failures import name_sequence
from ...errors import SequenceError, SpillError

cdef object MISSING = object()


cdef object sequence_error(sequence, str problem):
    error = SequenceError(f"sequence {sequence} {problem}")
    error.sequence = sequence
    return error


cdef int name_current_error(uint64_t sequence, str doing) except -1:
    """For a `finally`. An `except` would cost each call the saving of the exception state."""
    if isinstance(error := sys.exc_info()[1], SpillError):
        name_sequence(error, sequence, doing)
    return 0


cdef object duplicate_error(uint64_t sequence):
    return sequence_error(sequence, "is already held; insert each sequence once")


cdef uint64_t as_sequence(sequence) except? 0:
    cdef int overflow
    cdef long long small = (
        PyLong_AsLongLongAndOverflow(sequence, &overflow) if type(sequence) is int else -1
    )
    return small if small >= 0 else as_unusual_sequence(sequence)


cdef uint64_t as_unusual_sequence(sequence) except? 0:
    if type(sequence) is not int:
        sequence = PyNumber_Index(sequence)
    try:
        return PyLong_AsUnsignedLongLong(sequence)
    except OverflowError:
        raise sequence_error(sequence, "is out of range; use 0 to 2**64 - 1") from None


cdef class Sequencer(Member):
    def __len__(self):
        return countable(self.depth)

    @property
    def next_expected(self):
        """The sequence that will be delivered next."""
        return 1 << 64 if self.exhausted else <object>self.next

    @property
    def _stall_seconds(self):
        since = self.stalled_since
        return self.stalled_total + (monotonic_seconds() - since if since else 0)

    def _figures(self):
        return {"next_expected": self.next_expected, "depth": self.depth}

    def insert(self, seq, item):
        """Hold `item` until every sequence before `seq` is delivered.

        If this raises, the item was not taken and no other was lost.
        """
        Sequencer._insert(self, as_sequence(seq), item)

    cdef int _insert(self, uint64_t sequence, item) except -1:
        cdef bint is_stored = False
        self._guard.enter()
        try:
            if sequence < self.next or self.exhausted:
                raise sequence_error(
                    sequence, f"was already delivered; the next expected is {self.next_expected}"
                )
            self._store(sequence, item)
            is_stored = True
            if sequence == self.next:
                self._end_stall()
            elif not self.depth:
                self.stalled_since = monotonic_seconds()
            self.depth += 1
            self._max_depth = max(self._max_depth, self.depth)
        finally:
            self._guard.leave()
            if not is_stored:
                name_current_error(sequence, "insert")
        return 0

    def next_in_order(self, default=None):
        """Remove and return the next item, or `default` if it has not arrived."""
        return self._deliver(default)

    @cython.always_allow_keywords(False)  # the cheapest calling convention
    def drain_ready(self):
        """Iterate over the items that are ready, removing one at each step."""
        return new_steps(self, drain_step, None)

    def skip(self):
        """Give up on the next expected sequence, whether it is missing, damaged or held."""
        self._guard.enter()
        try:
            if not self.exhausted:
                self.depth -= self._abandon()
                self._end_stall()
                self._step()
        except SpillError as error:
            name_sequence(error, self.next, "skip")
            raise
        finally:
            self._guard.leave()

    def finish(self):
        """Raise SequenceError if an item waits behind a sequence that never arrived."""
        cdef uint64_t sequence = self.next, index
        cdef size_t turns = 0
        self._guard.enter()
        try:
            for index in range(self.depth):
                pace(&turns, 1 << 16)
                sequence = self.next + index
                if not self._holds(sequence):
                    raise sequence_error(
                        sequence,
                        f"never arrived, and {self.depth - index} later items wait for it; "
                        "insert it, or skip() it",
                    )
        except SpillError as error:
            name_sequence(error, sequence, "look for")
            raise
        finally:
            self._guard.leave()

    cdef int let_go(self) except -1:
        self.depth = 0
        self._end_stall()
        return 0

    @cython.final
    cdef inline object _deliver(self, missing):
        if (self.stalled_since or not self.depth) and self._guard.is_free():
            return missing
        return self._deliver_guarded(missing)

    @cython.final
    cdef object _deliver_guarded(self, missing):
        cdef uint64_t sequence
        cdef bint has_looked = False
        self._guard.enter()
        try:
            item = self._take(MISSING) if self.depth else MISSING
            has_looked = True
            if item is not MISSING:
                self.depth -= 1
                self._step()
                return item
            if self.depth:
                self.stalled_since = self.stalled_since or monotonic_seconds()
            return missing
        finally:
            sequence = self.next
            self._guard.leave()
            if not has_looked:
                name_current_error(sequence, "deliver")

    @cython.final
    cdef inline void _step(self) noexcept:
        self.next += 1
        self.exhausted = self.next == 0

    @cython.final
    cdef inline void _end_stall(self) noexcept:
        if self.stalled_since:
            self.stalled_total += monotonic_seconds() - self.stalled_since
            self.stalled_since = 0

    cdef int _store(self, uint64_t sequence, item) except -1:
        raise NotImplementedError

    cdef object _take(self, missing):
        raise NotImplementedError

    cdef bint _abandon(self) except -1:
        return self._take(MISSING) is not MISSING

    cdef bint _holds(self, uint64_t sequence) except -1:
        raise NotImplementedError


cdef object drain_step(Steps steps):
    return (<Sequencer>steps.owner)._deliver(END)
