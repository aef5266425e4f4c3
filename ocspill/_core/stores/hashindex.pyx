"""Finds a table's entries by hash: hints in memory, and beyond that in runs behind a filter.

A run is never changed. A hint whose entry is gone is known by the segments' marks, and is left out
at the next merge.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ..base.process cimport pace
from ..base.lists cimport take_last
from ..base.sizes cimport narrow
from ..disk.log cimport Log
from .hintruns cimport Run, Scan, bytes_for, merge
from .hints cimport MIN_HOMES, NO_HASH, Hints, enlarge, home_of, most_in
from .segments cimport Segments

from ..._shared.failures import pass_on_interrupt
from ...errors import CorruptSpillError, OutOfSpaceError

cdef enum:
    # A run joins a merge unless it is this many times the rest. More means fewer runs to search,
    # and more writing: at 4, a hint is written about eight times in a load of 40 batches.
    RATIO = 4
    FILTER_BYTES = 2  # for each hash, if there is room; more gains little
    SMALL = 1024      # hints that are not worth tidying
    SIGNAL_HINTS = 1 << 16


@cython.final
cdef class HashIndex:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, Segments segments not None, Log log not None):
        self.segments, self.log, self.hints, self.runs = segments, log, Hints(), []

    def __dealloc__(self):
        free(self.filter)

    # Memory

    cdef uint64_t _homes_within(self, uint64_t share) noexcept:
        """A sixteenth is left, so that a share which falls slowly does not cost a resize a call."""
        share -= min(share, share // 16 + 8 * self.filter_words)
        return min(max(share // (4 * self.stride()), <uint64_t>MIN_HOMES), <uint64_t>UINT32_MAX)

    cdef int fit(self, uint64_t share, uint64_t limit, uint64_t entries) except -1:
        cdef Hints hints = self.hints
        cdef uint64_t homes = hints.homes, size
        if 8 * self.filter_words > share - share // 4:
            self._drop_filter()
        cdef uint64_t most = self._homes_within(share)
        if hints.count >= most_in(homes):
            # No growth is by less than double, so even a realloc that copies stays in the share.
            homes = most if 4 * homes > most else 2 * homes
        if hints.count + hints.count // 16 >= most_in(most) and (
            self.memory() > share or not self.has_room()
        ):
            self._flush(entries, is_total=False)
            homes = hints.homes
        if self.on_disk:
            if not hints.count or not self.filter:
                self._fit_filter(share)
            if not hints.count:
                homes = max(homes, self.on_disk)
        homes = min(homes, self._homes_within(share))
        if self.memory() <= share and self.has_room() and homes < hints.homes + hints.homes // 16:
            homes = hints.homes
        size = self.memory()
        if homes != hints.homes or not self.has_room():
            size = 4 * self.stride() * (homes + homes // 1024 + MIN_HOMES) + 8 * self.filter_words
        self.segments.shed(limit - min(size, limit), 0)
        if homes != hints.homes or not self.has_room():
            hints.resize(homes, self.stride())
        return 0

    cdef int stretch(self) except -1:
        cdef uint64_t count = self.hints.count
        return self.hints.resize(max(self.hints.homes, count + count // 6 + SMALL), self.stride())

    cdef int tidy(self, uint64_t share, uint64_t entries) except -1:
        cdef Hints hints = self.hints
        cdef uint64_t current = entries - hints.count
        if self.on_disk and not current:
            self.drop_runs()
        elif self.on_disk > 2 * current + hints.count + SMALL:
            self._flush(entries, is_total=True)
            self._fit_filter(share)
        if hints.homes > 8 * entries + SMALL:
            hints.resize(3 * entries + MIN_HOMES, hints.stride)
        return 0

    # Runs

    cdef int _flush(self, uint64_t entries, bint is_total) except -1:
        cdef Py_ssize_t kept = len(self.runs)
        cdef uint64_t count = self.hints.count
        cdef uint64_t room = self.log.file.max_bytes - (
            self.log.file.claimed << self.log.file.block_shift
        )
        while kept and not is_total and (<Run>self.runs[kept - 1]).count <= RATIO * count:
            count += (<Run>self.runs[kept - 1]).count
            if bytes_for(count) > room:
                break
            kept -= 1
        try:
            return self._merge(0 if is_total else kept, entries)
        except (OutOfSpaceError, CorruptSpillError) as error:
            pass_on_interrupt(error)
            if is_total or kept == len(self.runs):
                raise
        return self._merge(len(self.runs), entries)

    cdef int _merge(self, Py_ssize_t kept, uint64_t entries) except -1:
        """The hints in memory and all but the first `kept` runs become one run."""
        cdef list old = self.runs[kept:], runs = self.runs[:kept] + [None]
        cdef uint64_t count = self.hints.count
        cdef Run run
        for run in old:
            count += run.count
        if self.filter:  # first, since a hash too many does no harm
            self._add_to_filter(Scan(self.hints))
        scans = [Scan(source) for source in [*old, self.hints]]
        runs[kept] = run = merge(scans, min(count, entries), self.segments, self.log)
        self.runs = runs
        self.on_disk += run.count
        for run in old:
            self.on_disk -= run.count
            run.release()
        self.hints.clear()
        self.segments.era += 1
        if not kept:
            self.segments.reuse_numbers()
        return 0

    cdef void drop_runs(self) noexcept:
        cdef Run run
        while self.runs:
            run = take_last(self.runs)
            run.release()
        self.on_disk = 0
        self._drop_filter()
        self.segments.reuse_numbers()

    # The filter

    cdef int _fit_filter(self, uint64_t share) except -1:
        """It is made anew if it is far too small, or mostly tells of hints that are gone."""
        cdef uint64_t words = min(share // 3 * 2, 2 * FILTER_BYTES * self.on_disk) // 8
        words = min(words, <uint64_t>UINT32_MAX)
        cdef bint is_large_enough = (
            8 * self.filter_words >= FILTER_BYTES * self.on_disk
            or words <= self.filter_words + self.filter_words // 8
        )
        if is_large_enough and self.filtered <= 2 * self.on_disk:
            return 0
        self._drop_filter()
        if not words:
            return 0
        self.filter_words = words
        try:
            if self.hints.homes > self._homes_within(share):
                if self.hints.count >= most_in(self._homes_within(share)):
                    self.filter_words = 0  # until the next flush
                    return 0
                self.hints.resize(self._homes_within(share), self.stride())
            self.segments.shed(share - min(self.memory(), share), 0)
            self.filter = <uint64_t*>enlarge(NULL, 8 * words)
            memset(self.filter, 0, narrow(8 * words))
            for run in self.runs:
                self._add_to_filter(Scan(run))
        except CorruptSpillError as error:  # lookups that need the page will report it
            self._drop_filter()
            pass_on_interrupt(error)
        except BaseException:
            self._drop_filter()
            raise
        return 0

    cdef int _add_to_filter(self, Scan scan) except -1:
        cdef size_t turns = 0
        while scan.code != <uint32_t>NO_HASH:
            self.filter[home_of(scan.code, self.filter_words)] |= filter_bits(scan.code)
            self.filtered += 1
            scan.advance()
            pace(&turns, SIGNAL_HINTS)
        return 0

    cdef void _drop_filter(self) noexcept:
        free(self.filter)
        self.filter, self.filter_words, self.filtered = NULL, 0, 0
