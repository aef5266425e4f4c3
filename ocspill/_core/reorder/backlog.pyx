"""A reorder buffer that counts its bytes, and evicts what is furthest from delivery."""

cimport cython
from cpython.buffer cimport PyBuffer_Release
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from libc.stdint cimport UINT64_MAX, int64_t, uint8_t, uint64_t

from ..base.process cimport pace
from ..base.trimmer cimport Trimmer
from ..items.codec cimport ItemCodec
from ..items.packer cimport PACKED, UNSOUND, Outcome, Packer
from .keeping cimport Keeping
from .overflow cimport Overflow
from .resident cimport SCAN_SIZE, Held, Resident, Residents, cost_of_bytes, new_held
from .sequencer cimport Sequencer, as_sequence, duplicate_error

from ..._shared.failures import suppress
from ...errors import CodecError, MisuseError, SpillIOError

cdef object MISSING = object()

cdef enum:
    CACHE_BYTES = 2 << 20  # a backlog that fits in the CPU's cache gains nothing by leaving early
    LARGE_ITEM = 128 << 10  # malloc maps these, so to refill with them costs more than to write

cdef enum:  # the tag of a spilled item
    RAW, ENCODED


@cython.final
@cython.internal
cdef class Parked:
    cdef object item

    def __cinit__(self, item):
        self.item = item


cdef class Backlog(Sequencer):
    def __cinit__(self):
        self.head = MISSING
        self.residents = Residents()

    def __init__(self, Rules rules, ItemCodec codec, Overflow overflow not None, start,
                 on_first_spill, probe):
        self.next = as_sequence(start)
        self.rules = self.whole_rules = rules
        self.limit = rules.threshold
        if self.limit <= CACHE_BYTES:
            self.rules.open_after = UINT64_MAX
        self.codec = codec
        self.overflow = overflow
        self._keeping = Keeping(overflow.runs.frames, rules.threshold)
        self.trimmer = Trimmer(rules.threshold)
        self._file = overflow.log.file
        self.on_first_spill = on_first_spill
        self.probe = probe
        self._open()

    @property
    def _memory_used(self):
        if self.overflow is None:
            return 0
        cdef int64_t room
        with cython.critical_section(self._keeping):
            room = self._room()
        return self.rules.threshold - room + min(<int64_t>self._keeping.cooling.cost, max(room, 0))

    @property
    @cython.nonecheck(True)
    def _spilled_items(self):
        return self.overflow.count - self.overflow.runs.reloaded - self.overflow.pile.count

    @property
    @cython.nonecheck(True)
    def _reloaded_items(self):
        return self.overflow.runs.reloaded

    @property
    @cython.nonecheck(True)
    def _reload_events(self):
        return self.overflow.runs.loads + self.overflow.outbox_reads

    @cython.final
    cdef inline int64_t _room(self) noexcept:
        """Negative if what cannot be spilled has taken more than the budget."""
        return self.rules.threshold - (
            self.head_cost + self.residents.cost + self._keeping.cost()
            + self.overflow.runs.charged + self.overflow.pile.cost
        )

    @cython.final
    cdef inline bint _is_short_of(self, uint64_t cost) noexcept:
        return self.pressed or <int64_t>cost > self._room()

    cdef bint _holds(self, uint64_t sequence) except -1:
        if sequence == self.next and self.head is not MISSING:
            return True
        return (
            self.residents.holds(sequence)
            or self._keeping.holds(sequence)
            or self.overflow.contains(sequence)
        )

    # In a pool

    cdef uint64_t usage(self) noexcept:
        cdef uint64_t counted = self.rules.threshold - self._room() + self._keeping.cooling.cost
        return max(counted, self.overflow.usage(self))

    cdef int fit(self) except -1:
        cdef double share = <double>self.limit / self.whole_rules.threshold
        cdef uint64_t cutoff = 0
        if self.limit < self.rules.threshold:
            self.batches = 0  # an open batch would never ask for more
        self.trimmer = self.new_trimmer()
        self.rules.threshold = self.limit
        self.rules.low_water = min(<uint64_t>(share * self.whole_rules.low_water), self.limit)
        self.rules.reload_bytes = min(self.limit // 2, self.whole_rules.reload_bytes)
        self.rules.open_after = (
            self.whole_rules.open_after if self.limit > CACHE_BYTES else UINT64_MAX
        )
        if self.overflow.runs.charged > self.rules.reload_bytes:
            self.overflow.runs.give_up_charged()
        if self._room() < <int64_t>self._keeping.cooling.cost:
            self.is_giving_way = True
            try:
                self._place_cooled(is_inserting=False)
                is_over = self._room() < 0
                if is_over and self.overflow.pile.count:
                    self._pour_pile()
                if self._room() < 0 or (is_over and self.ledger.has_threads):
                    # Another thread can use only whole pages of this one's heap, so all must go.
                    if not self.ledger.has_threads and (
                        self._room() + <int64_t>self.residents.cost >= 0
                    ):
                        self._find_cutoff(0, 0, &cutoff)
                    self._evict_from(cutoff)
                    self._keeping.watch.relieve()
            finally:
                self.is_giving_way = False
        if not self.residents.tree.count:
            self.residents.clear()
        return self.overflow.fit(self, self.next)

    # Inserting

    def _park(self, seq, item):
        """As insert, for an item that is counted but never spilled, nor shown to a codec."""
        self._insert(as_sequence(seq), Parked(item))

    def _tend(self):
        """Catch up with what other threads have let go of since they inserted it."""
        with self._guard:
            self._settle(is_inserting=False)

    cdef int _store(self, uint64_t sequence, item) except -1:
        cdef bint plain = type(item) is bytes and self.codec is None
        cdef uint64_t cost = cost_of_bytes(item) if plain else 0
        cdef bint may_be_held = self.depth and sequence <= self.highest
        self.highest = max(self.highest, sequence)
        if sequence == self.next:
            if may_be_held and not self.stalled_since and self._holds(sequence):
                raise duplicate_error(sequence)
            # It is as good as in the caller's hands, and taking it must need no disk.
            self.head_cost = max(min(<int64_t>cost, self._room()), 0) if plain else 0
            self.head = (<Parked>item).item if type(item) is Parked else item
            return 0
        self.pay_debt()
        if self._keeping.has_work():
            if may_be_held and self._keeping.holds(sequence):
                raise duplicate_error(sequence)
            self._settle(is_inserting=True)
        # The furthest item would go with the next batch; now it is still in the CPU's cache.
        if not may_be_held and self._is_batch_open():
            if self._spill_at_once(sequence, item, is_held=True):
                return 0
        if plain:
            return self._admit(sequence, item, cost, may_be_held, True)
        return self._store_object(sequence, item, may_be_held)

    @cython.final
    cdef inline bint _is_batch_open(self) noexcept:
        return self.batches >= self.rules.open_after and self.batches_at == self.next

    @cython.final
    cdef inline bint _spill_at_once(self, uint64_t sequence, item, bint is_held) except -1:
        cdef Packer packer
        cdef bint is_stored = False
        try:
            if type(item) is bytes and self.codec is None:
                self._write(sequence, <uint8_t*>PyBytes_AS_STRING(item), len(<bytes>item), RAW)
                return True
            if type(item) is Parked:
                return False
            if self.codec is not None:
                self._spill(sequence, new_held(item, 0), True)
                return True
            packer = self._keeping.packer
            try:
                if packer.pack_quickly(item, is_held):
                    self._write(sequence, packer.data, packer.size, ENCODED)
                    is_stored = True
                elif packer.encoder.met_identity:
                    return self._keeping.cool_unsized(sequence, item)
                return is_stored
            finally:
                packer.finish(is_stored)
        except SpillIOError:
            self.batches = 0
            return False

    cdef int _store_object(self, uint64_t sequence, item, bint may_be_held) except -1:
        cdef Held held
        if may_be_held and self._holds(sequence):
            raise duplicate_error(sequence)
        if type(item) is Parked:
            return self._keeping.park(sequence, (<Parked>item).item)
        if self.codec is not None or not self.rules.spills:
            held = new_held(item, self.codec.size_of(item) if self.rules.spills else 0)
            return self._admit(sequence, held, held.cost, False, True)
        held = self._keeping.measure(sequence, item)
        try:
            return self._place(sequence, held, is_in_hands=True)
        except BaseException:
            self._keeping.release(held)
            raise

    cdef int _settle(self, bint is_inserting) except -1:
        """Before a new item is looked at, so that no failure can follow its acceptance."""
        self._place_cooled(is_inserting)
        if self._keeping.watch.has_work():
            with suppress(SpillIOError):  # the item that needs the room hears of it
                self._keeping.watch.tend(self._room())
        return self._keeping.warn_if_over()

    cdef int _place_cooled(self, bint is_inserting) except -1:
        cdef Keeping keeping = self._keeping
        cdef uint64_t sequence = 0
        cdef Held held
        while keeping.next_cooled(is_inserting, &sequence):
            held = keeping.cooling.pop(sequence)
            try:
                if held.is_unsized:
                    if self.batches and self.batches_at == self.next and keeping.is_sole(held):
                        if self._spill_at_once(sequence, held.item, is_held=False):
                            continue
                    held = keeping.measure(sequence, held.item)
                self._place(sequence, held, is_in_hands=False)
            except BaseException:
                if not keeping.holds(sequence):
                    keeping.cool(sequence, held)
                raise
        return 0

    cdef int _place(self, uint64_t sequence, Held held, bint is_in_hands) except -1:
        cdef Outcome outcome = PACKED
        if held.is_unseen:
            try:
                outcome = self._keeping.pack_in_memory(sequence, held, is_in_hands)
            except CodecError as error:
                # With room to spare, nothing has asked for it to be encoded yet.
                if is_in_hands and self._is_short_of(held.cost):
                    raise
                return self._keeping.pin(sequence, held, error)
        if outcome == PACKED:
            return self._admit(sequence, held, held.cost, False, is_in_hands)
        if is_in_hands and self._is_short_of(held.cost):
            self._keeping.raise_refusal()
        return self._keeping.set_aside(sequence, held, outcome)

    @cython.final
    cdef inline int _admit(self, uint64_t sequence, stored, uint64_t cost, bint may_be_held,
                           bint is_in_hands) except -1:
        cdef int64_t room = self._room()
        self.trimmer.note(cost, self.rules.threshold - room + self.granted_to_others())
        if self.probe is not None:
            self.until_probe -= cost
            if self.until_probe < 0:
                self.pressed = self.probe()
                self.until_probe = self.rules.probe_bytes
        if <int64_t>cost > room or self.pressed:
            if may_be_held and self._holds(sequence):
                raise duplicate_error(sequence)
            return self._store_under_pressure(sequence, stored, cost, is_in_hands)
        return self._keep(sequence, stored, may_be_held)

    @cython.final
    cdef inline int _keep(self, uint64_t sequence, stored, bint may_be_held) except -1:
        if sequence > self.residents.ceiling and type(stored) is bytes and self._is_batch_open():
            try:
                if self.overflow.add_to_pile(sequence, <bytes>stored):
                    return 0
            except SpillIOError:
                self.batches = 0
        if may_be_held and self.overflow.contains(sequence):
            raise duplicate_error(sequence)
        if not self.residents.add(sequence, stored):
            raise duplicate_error(sequence)
        return 0

    cdef int _store_under_pressure(self, uint64_t sequence, stored, uint64_t cost,
                                   bint is_in_hands) except -1:
        cdef uint64_t events = self._spill_events
        cdef Outcome outcome
        if self.ledger is not None and self.ask(cost) and not self._is_short_of(cost):
            return self._keep(sequence, stored, False)
        self._raise_refusal()
        try:
            if not self._make_room(sequence, cost):
                try:
                    outcome = self._spill(sequence, stored, is_in_hands)
                except CodecError as error:
                    if is_in_hands:
                        raise
                    self._keeping.pin(sequence, stored, error)
                    return self._raise_refusal()
                if outcome != PACKED:
                    return self._keeping.set_aside(sequence, stored, outcome)
                self._spill_events += self._spill_events == events or self.rules.one_by_one
                return 0
        except SpillIOError:
            # An item is refused only when neither the disk nor the budget can take it.
            if <int64_t>cost > self._room():
                raise
        return self._keep(sequence, stored, False)

    cdef bint _make_room(self, uint64_t sequence, uint64_t cost) except -1:
        """Evict what is further than the new item; return whether that one may stay.

        The new item is always dealt with last, so that no failure can follow its acceptance.
        """
        cdef uint64_t cutoff = 0
        if self.rules.respill and self.overflow.runs.charged and self._is_short_of(cost):
            self.overflow.runs.give_up_charged()
            self._respill_events += 1
        if self._keeping.loose_bytes() > self.rules.threshold // 4:
            self._announce()
            self._keeping.watch.relieve()
            if self._keeping.loose_bytes() > self.rules.threshold // 2:
                self._evict_from(0)  # what they share can go only after them
                self._keeping.watch.relieve()
        if not self._is_short_of(cost):
            return True
        if self.overflow.pile.count:
            self._pour_pile()
            # With less room than this, the next pile would make a short run.
            if not self._is_short_of(cost + self.rules.threshold // 2):
                return True
        if <int64_t>cost > self._room() + <int64_t>self.residents.cost:
            if self._room() < 0:
                self._evict_from(0)
            return False
        if not self._find_cutoff(sequence, cost, &cutoff):
            return True
        cdef bint are_large = self.residents.cost // LARGE_ITEM > self.residents.tree.count
        self._evict_from(cutoff)
        self.batches = 1 + are_large + (self.batches if self.batches_at == self.next else 0)
        self.batches_at = self.next
        return sequence < cutoff

    cdef bint _find_cutoff(self, uint64_t sequence, uint64_t cost, uint64_t* cutoff) except -1:
        """The least sequence that must go, counting the new item in; False if none must."""
        cdef uint64_t used = self.rules.threshold - self._room() + cost
        cdef uint64_t kept = self.residents.tree.count + 1
        cdef uint64_t low_water = 0 if self.pressed else self.rules.low_water
        cdef uint64_t everything = kept
        cdef Resident furthest[SCAN_SIZE]
        cdef int at = 0, most = 1 if self.rules.one_by_one else SCAN_SIZE
        cdef int found = self.residents.scan(UINT64_MAX, False, furthest, most)
        cdef bint is_counted = True
        while used > self.rules.threshold or (used > low_water and kept > self.rules.hot):
            if found and at == found:
                # No resident is 0, which can only come as the head.
                found = self.residents.scan(furthest[at - 1].sequence - 1, False, furthest, most)
                at = 0
            if is_counted and (not found or sequence > furthest[at].sequence):
                is_counted = False
                cutoff[0] = sequence
                used -= cost
            else:
                cutoff[0] = furthest[at].sequence
                used -= furthest[at].cost
                at += 1
            kept -= 1
        return kept < everything

    cdef int _evict_from(self, uint64_t cutoff) except -1:
        """Ascending, so that a batch is written as one run."""
        cdef uint64_t events = self._spill_events
        cdef Resident batch[SCAN_SIZE]
        cdef int at, found = 1
        cdef size_t turns = 0
        while found:
            pace(&turns, 64)
            found = self.residents.scan(cutoff, True, batch, SCAN_SIZE)
            for at in range(found):
                cutoff, stored = batch[at].sequence, <object>batch[at].stored
                try:
                    if self._spill(cutoff, stored, False) == PACKED:
                        self._spill_events += self._spill_events == events or self.rules.one_by_one
                    else:
                        self._keeping.set_aside(cutoff, stored, UNSOUND)
                except CodecError as error:
                    if self.is_giving_way and isinstance(error.__cause__, MisuseError):
                        raise  # the codec uses the structure that asked; the item is sound
                    self._keeping.pin(cutoff, stored, error)
                    found = -1
                self.residents.pop(cutoff)
                if found < 0:
                    self._raise_refusal()
                    break
        self.residents.ceiling = (
            batch[0].sequence if self.residents.scan(UINT64_MAX, False, batch, 1) else 0
        )
        return 0

    cdef int _pour_pile(self) except -1:
        cdef uint64_t batches = self.batches
        self.batches = 0  # if the disk fails, the pile must not grow and be sorted at each try
        self.overflow.pour_pile(self.next)
        self.batches = batches
        self._spill_events += 1
        return 0

    @cython.final
    cdef Outcome _spill(self, uint64_t sequence, stored, bint is_in_hands) except *:
        cdef Py_buffer view
        cdef Outcome outcome = PACKED
        cdef bint is_stored = False
        if type(stored) is bytes or (<Held>stored).is_packed:
            data = stored if type(stored) is bytes else (<Held>stored).item
            self._write(
                sequence, <uint8_t*>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data),
                RAW if data is stored else ENCODED,
            )
        elif self.codec is not None:
            self.codec.encode((<Held>stored).item, &view)
            try:
                self._write(sequence, <uint8_t*>view.buf, view.len, ENCODED)
            finally:
                PyBuffer_Release(&view)
        else:
            try:
                outcome = self._keeping.pack(sequence, <Held>stored, is_in_hands)
                if outcome == PACKED:
                    self._write(
                        sequence, self._keeping.packer.data, self._keeping.packer.size, ENCODED
                    )
                    is_stored = True
            finally:
                self._keeping.finish(<Held>stored, is_stored)
        return outcome

    @cython.final
    cdef inline int _write(self, uint64_t sequence, const uint8_t* data, size_t size,
                           bint tag) except -1:
        if self.on_first_spill is not None:
            self._announce()
        return self.overflow.add(sequence, data, size, tag, self.next)

    cdef int _raise_refusal(self) except -1:
        """Not to another structure's caller: it waits for one of this buffer's own inserts."""
        return 0 if self.is_giving_way else self._keeping.raise_refusal()

    cdef int _announce(self) except -1:
        announce, self.on_first_spill = self.on_first_spill, None
        if announce is not None:
            announce()
        return 0

    # Delivering

    cdef object _take(self, missing):
        cdef bint tag = RAW
        self.pay_debt()
        if self.overflow.runs.wasted:
            wasted, self.overflow.runs.wasted = self.overflow.runs.wasted, 0
            self.ask(wasted // 16)
        if self.overflow.runs.has_head(self.next):
            item = self.overflow.runs.take_plain()
            if item is not None:
                self.overflow.count -= 1
                return item
        item = self._take_resident(missing, True)
        if item is not missing or not self.overflow.count:
            return item
        item = self.overflow.peek(self.next, self._room_to_reload(), &tag)
        if item is None:
            return missing
        if tag == ENCODED:
            item = self._keeping.unpack(item) if self.codec is None else self.codec.decode(item)
        self.overflow.advance()
        if self.overflow.runs.has_head(self.next + 1):
            self.overflow.runs.read_ahead(self._room_to_reload())
        if tag == ENCODED and self.codec is None:
            self._keeping.consume(item, is_last=self.depth == 1)
        return item

    @cython.final
    cdef inline object _take_resident(self, missing, bint is_wanted):
        if self.head is not MISSING:
            item, self.head, self.head_cost = self.head, MISSING, 0
            return item
        stored = self.residents.pop(self.next)
        if type(stored) is bytes:
            return stored
        if stored is None:
            stored = self._keeping.pop(self.next)
            if stored is None:
                return missing
        try:
            return self._keeping.deliver(<Held>stored, is_wanted, is_last=self.depth == 1)
        except BaseException:
            self.residents.add(self.next, stored)
            raise

    @cython.final
    cdef uint64_t _room_to_reload(self) noexcept:
        return min(
            <uint64_t>max(self._room(), 0), self.rules.reload_bytes - self.overflow.runs.charged
        )

    cdef bint _abandon(self) except -1:
        if self._take_resident(MISSING, False) is MISSING:
            if not self.overflow.abandon(self.next):
                return False
            self._keeping.note_unread(is_last=self.depth == 1)
        return True

    cdef int let_go(self) except -1:
        Sequencer.let_go(self)
        self.overflow.close()
        self.head, self.head_cost = MISSING, 0
        self._keeping.close()
        return self.residents.clear()
