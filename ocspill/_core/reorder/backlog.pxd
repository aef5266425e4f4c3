cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ..base.trimmer cimport Trimmer
from ..disk.spillfile cimport SpillFile
from ..items.codec cimport ItemCodec
from ..items.packer cimport Outcome
from .keeping cimport Keeping
from .overflow cimport Overflow
from .resident cimport Held, Residents
from .sequencer cimport Sequencer


cdef struct Rules:  # chosen by the floor above, from the policy
    uint64_t threshold     # counted bytes pass this only by what cannot be spilled
    bint spills            # if not, no item is sized
    uint64_t low_water     # an eviction goes down to this, but spares the `hot` nearest items
    uint64_t hot
    uint64_t reload_bytes  # of the threshold, the most that reloaded frames may take
    bint respill           # under pressure, reloaded frames go first
    bint one_by_one        # each evicted item is an event
    uint64_t open_after    # after this many batches in one stall, the last batch stays open
    int64_t probe_bytes    # inserted between calls to `probe`


cdef class Backlog(Sequencer):
    cdef Rules rules
    cdef Rules whole_rules        # for the whole budget, of which a pool may grant less
    cdef ItemCodec codec          # the user's, or None
    cdef readonly SpillFile _file
    cdef object head              # the next expected item if it came as such, else MISSING
    cdef uint64_t head_cost       # as much of it as the budget had room for, if it is bytes
    cdef uint64_t highest         # no greater sequence was ever offered
    cdef Residents residents
    cdef readonly Keeping _keeping
    cdef Overflow overflow
    cdef Trimmer trimmer
    cdef uint64_t batches         # evicted while `next` was batches_at; large items make it two
    cdef uint64_t batches_at
    cdef object on_first_spill    # called once, or None
    cdef object probe             # says whether the process is short of memory, or None
    cdef int64_t until_probe
    cdef bint is_giving_way
    cdef bint pressed             # what it said last
    cdef readonly uint64_t _spill_events
    cdef readonly uint64_t _respill_events

    cdef int _store_object(self, uint64_t sequence, item, bint may_be_held) except -1
    cdef int _settle(self, bint is_inserting) except -1
    cdef int _place_cooled(self, bint is_inserting) except -1
    cdef int _place(self, uint64_t sequence, Held held, bint is_in_hands) except -1
    cdef int _store_under_pressure(self, uint64_t sequence, stored, uint64_t cost,
                                   bint is_in_hands) except -1
    cdef bint _make_room(self, uint64_t sequence, uint64_t cost) except -1
    cdef bint _find_cutoff(self, uint64_t sequence, uint64_t cost, uint64_t* cutoff) except -1
    cdef int _evict_from(self, uint64_t cutoff) except -1
    cdef int _pour_pile(self) except -1
    cdef int _raise_refusal(self) except -1
    cdef int _announce(self) except -1

    @cython.final
    cdef bint _spill_at_once(self, uint64_t sequence, item, bint is_held) except -1

    @cython.final
    cdef int _admit(self, uint64_t sequence, stored, uint64_t cost, bint may_be_held,
                    bint is_in_hands) except -1

    @cython.final
    cdef bint _is_batch_open(self) noexcept

    @cython.final
    cdef int _keep(self, uint64_t sequence, stored, bint may_be_held) except -1

    @cython.final
    cdef int64_t _room(self) noexcept

    @cython.final
    cdef bint _is_short_of(self, uint64_t cost) noexcept

    @cython.final
    cdef Outcome _spill(self, uint64_t sequence, stored, bint is_in_hands) except *

    @cython.final
    cdef int _write(self, uint64_t sequence, const uint8_t* data, size_t size, bint tag) except -1

    @cython.final
    cdef object _take_resident(self, missing, bint is_wanted)

    @cython.final
    cdef uint64_t _room_to_reload(self) noexcept
