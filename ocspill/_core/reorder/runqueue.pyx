"""Runs of frames sorted by sequence, found by their heads.

The wanted sequence is always known, so a hash table serves, at one cost for any number of runs.
Only the heads are in memory, and reading never writes, so draining needs no free disk space.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ..base.bits cimport prefetch
from ..base.lists cimport take_last, take_unordered
from ..base.sizes cimport narrow
from ..base.syscalls cimport reallocate
from ..base.cursor cimport Cursor, cursor_over, take, take_u32
from ..disk.frames cimport Frames, Header, frame_size
from ..disk.tandem cimport TANDEM_BYTES

from ..._shared.failures import suppress
from ...errors import SpillError

cdef enum:
    BODY_OVERHEAD = 112  # the bytes object, malloc's header and the header read ahead
    FEW_RUNS = 8         # so many stay in the CPU's cache
    AHEAD = 2            # items fetched into the cache before their turn


@cython.final
@cython.no_gc
cdef class Run:
    pass


cdef inline void enter_frame(Run run, const Header* header) noexcept:
    run.header = header[0]
    run.head = header.first
    run.frame_end = run.offset + frame_size(header)
    run.at, run.left = 0, header.count
    run.ahead.valid = False


cdef inline Cursor entry_of(Run run) noexcept:
    cdef Cursor cursor = cursor_over(PyBytes_AS_STRING(run.body) + run.start, run.header.raw_size)
    take(&cursor, run.at)
    return cursor


cdef inline uint64_t cost_of(Run run) noexcept:
    return run.header.raw_size + BODY_OVERHEAD


@cython.final
cdef class RunQueue:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, Frames frames not None, uint64_t allowance):
        self.frames = frames
        self.allowance = self.full_allowance = allowance
        self.queued, self.unsought, self.charged_runs = [], [], set()

    def __dealloc__(self):
        free(self.buckets)

    # The table

    cdef int add(self, Run run) except -1:
        self._reserve(len(self.queued) + 1)
        run.index = len(self.queued)
        self.queued.append(run)
        self._chain(run)
        return 0

    cdef int _reserve(self, size_t runs) except -1:
        cdef size_t size = self.mask + 1
        while size < 2 * runs:
            size *= 2
        if size > self.mask + 1:
            self.buckets = <PyObject**>reallocate(self.buckets, size * sizeof(PyObject*))
            self.mask = size - 1
            self._chain_all()
        return 0

    cdef void _chain_all(self) noexcept:
        cdef Py_ssize_t index
        if self.buckets:
            memset(self.buckets, 0, (self.mask + 1) * sizeof(PyObject*))
        for index in range(len(self.queued)):
            (<Run>self.queued[index]).index = index
            self._chain(<Run>self.queued[index])

    cdef inline void _chain(self, Run run) noexcept:
        cdef PyObject** bucket = &self.buckets[narrow(run.head & self.mask)]
        run.chained, bucket[0] = bucket[0], <PyObject*>run

    cdef inline void _unchain(self, Run run) noexcept:
        cdef PyObject** link = &self.buckets[narrow(run.head & self.mask)]
        while link[0] != <PyObject*>run:
            link = &(<Run>link[0]).chained
        link[0] = run.chained

    cdef void _remove(self, Run run) noexcept:
        self._unchain(run)
        (<Run>self.queued[len(self.queued) - 1]).index = run.index
        take_unordered(self.queued, run.index)

    cdef inline void _look_ahead(self, uint64_t sequence) noexcept:
        """Into the CPU's cache: a coming item, and the run that says where a later one is."""
        if len(self.queued) <= FEW_RUNS:
            return
        cdef PyObject* run = self.buckets[narrow(sequence + 2 * AHEAD & self.mask)]
        if run:
            prefetch(run)
            prefetch(&(<Run>run).at)
            prefetch(&(<Run>run).header.raw_size)
        run = self.buckets[narrow(sequence + AHEAD & self.mask)]
        if run and (<Run>run).tenure != ABSENT:
            prefetch_item(PyBytes_AS_STRING((<Run>run).body) + (<Run>run).start + (<Run>run).at)

    cdef Run find_least(self, uint64_t floor):
        cdef PyObject* run
        cdef uint64_t least = UINT64_MAX
        if not self.has_head(floor):
            for run in PySequence_Fast_ITEMS(self.queued)[:len(self.queued)]:
                least = min(least, (<Run>run).head)
            self.has_head(least)
        return <Run>self.found

    # Reading

    cdef int seek_all(self, uint64_t floor) except -1:
        cdef Py_ssize_t index
        failure = None
        for index in range(len(self.unsought) - 1, -1, -1):
            try:
                if self._seek(self.unsought[index], floor):
                    self.add(self.unsought[index])
                take_unordered(self.unsought, index)
            except SpillError as error:
                failure = failure or error
        if failure is not None:
            raise failure
        return 0

    cdef bint _seek(self, Run run, uint64_t floor) except -1:
        """Find the first item from `floor` on, and return whether there is one."""
        cdef Header header
        self._unload(run)
        floor = max(floor, run.floor)
        while run.offset < run.end:
            self.frames.read_header(run.offset, &header)
            enter_frame(run, &header)
            if header.last >= floor:
                if run.head < floor:
                    self._load(run, 0)
                    while run.head < floor and run.left > 1:
                        self._step(run)
                    self._unload(run)
                return True
            self._leave_frame(run)
        return False

    cdef bytes peek(self, uint64_t room, bint* tag):
        cdef Run run = <Run>self.found
        if not run.header.count:
            tag[0] = run.header.tag
            return self._read_alone(run)
        if run.tenure == ABSENT:
            self._load(run, room)
        cdef Cursor cursor = entry_of(run)
        cdef uint64_t sequence = run.header.first + take_u32(&cursor)
        cdef uint32_t size_and_tag = take_u32(&cursor)
        cdef const uint8_t* data = take(&cursor, size_and_tag >> 1)
        if cursor.overran or sequence != run.head:
            raise self.frames.log.file.damaged(f"the frame at offset {run.offset} is malformed")
        tag[0] = size_and_tag & 1
        return PyBytes_FromStringAndSize(<const char*>data, size_and_tag >> 1)

    cdef bytes _read_alone(self, Run run):
        """The head, which has frames to itself."""
        cdef uint64_t end = run.offset
        try:
            item = self.frames.read_item(&end, run.header)
        finally:
            self._unload(run)
        run.frame_end = end
        self.loads += 1
        if run.header.item_size >= TANDEM_BYTES and end < run.end and not run.ahead.valid:
            with suppress(SpillError):  # it is the next item's error
                self.frames.read_header(end, &run.ahead.header)
                run.ahead.valid = True
        return item

    cdef void read_ahead(self, uint64_t room) noexcept:
        cdef Run run = <Run>self.found
        if self.coming is None and not run.header.count and cost_of(run) <= room:
            if self.frames.read_item_ahead(run.offset, &run.header):
                self.coming = run
                self.charged += cost_of(run)

    cdef void _drop_coming(self) noexcept:
        if self.coming is not None:
            self.frames.log.drop_coming()
            self.charged -= cost_of(self.coming)
            self.coming = None

    cdef bytes take_plain(self):
        cdef Run run = <Run>self.found
        if run.tenure <= PASSING or run.left < 2:
            return None
        cdef Cursor cursor = entry_of(run)
        take_u32(&cursor)
        cdef uint32_t size_and_tag = take_u32(&cursor)
        cdef const uint8_t* data = take(&cursor, size_and_tag >> 1)
        if size_and_tag & 1 or cursor.overran:
            return None
        item = PyBytes_FromStringAndSize(<const char*>data, size_and_tag >> 1)
        self._look_ahead(run.head)
        self._unchain(run)
        self._step_to(run, &cursor)
        self._chain(run)
        return item

    cdef int advance(self) except -1:
        cdef Run run = <Run>self.found
        cdef Header header
        self._look_ahead(run.head)
        if run.left <= 1 and not run.ahead.valid:
            if run.frame_end < run.end:
                self.unsought.append(run)
            self._leave_frame(run)
            self._remove(run)
            return 0
        self._unchain(run)
        if run.left > 1:
            self._step(run)
            if run.tenure == PASSING:
                self._unload(run)
        else:
            header = run.ahead.header
            self._leave_frame(run)
            enter_frame(run, &header)
        self._chain(run)
        return 0

    cdef int abandon(self) except -1:
        cdef Run run = <Run>self.found
        self.unsought.append(run)
        self._unload(run)
        self._remove(run)
        return 0

    cdef void _step(self, Run run) noexcept:
        cdef Cursor cursor = entry_of(run)
        take_u32(&cursor)
        take(&cursor, take_u32(&cursor) >> 1)
        self._step_to(run, &cursor)

    cdef inline void _step_to(self, Run run, Cursor* entry) noexcept:
        run.at = run.header.raw_size - entry.left
        run.head = run.header.first + take_u32(entry)
        run.left -= 1
        self.reloaded -= run.tenure != PASSING

    cdef void _leave_frame(self, Run run) noexcept:
        self._unload(run)
        self.frames.log.release(run.offset, run.frame_end - run.offset)
        run.offset = run.frame_end

    # Frames in memory

    cdef int _load(self, Run run, uint64_t room) except -1:
        cdef size_t start = 0
        cdef Tenure tenure = PASSING
        body = self.frames.load(run.offset, &run.header, run.end, &start, &run.ahead)
        if run.left > 1 and cost_of(run) <= room:
            self.charged_runs.add(run)
            self.charged += cost_of(run)
            tenure = CHARGED
        elif run.left > 1 and cost_of(run) <= self.allowance:
            self.allowance -= cost_of(run)
            tenure = ALLOWED
        if tenure != PASSING:
            self.reloaded += run.left
        elif run.left > 1:
            self.wasted += cost_of(run)
        run.body, run.start, run.tenure = body, start, tenure
        self.loads += 1
        return 0

    cdef void _unload(self, Run run) noexcept:
        if run is self.coming:
            self._drop_coming()
        if run.tenure == CHARGED:
            self.charged_runs.discard(run)
            self.charged -= cost_of(run)
        elif run.tenure == ALLOWED:
            self.allowance += cost_of(run)
        if run.tenure > PASSING:
            self.reloaded -= run.left
        run.body, run.tenure = None, ABSENT

    cdef int give_up_charged(self) except -1:
        self._drop_coming()
        for run in list(self.charged_runs):
            self._unload(run)
        return 0

    # Whole runs

    cdef RunQueue lend(self, uint64_t size, int most):
        cdef RunQueue lent = RunQueue(self.frames, 0)
        cdef list chosen = [], rest = []
        cdef Run run
        for run in self.queued:
            if run.end - run.offset <= size and len(chosen) < most and not run.is_suspect:
                chosen.append(run)
            else:
                rest.append(run)
        if len(chosen) < 2:
            return None
        lent._reserve(len(chosen))
        self.unsought += chosen
        for run in chosen:
            self._unload(run)
        self.queued, lent.queued = rest, chosen
        self._chain_all()
        lent._chain_all()
        return lent

    cdef void set_allowance(self, uint64_t size) noexcept:
        if self.full_allowance - self.allowance > size:
            self.unload_all()
        self.allowance += size - self.full_allowance
        self.full_allowance = size

    cdef void unload_all(self) noexcept:
        for run in self.queued:
            self._unload(run)

    cdef void release_all(self) noexcept:
        cdef Run run
        free(self.buckets)
        self.buckets, self.mask = NULL, 0
        while self.queued or self.unsought:
            run = take_last(self.queued or self.unsought)
            run.frame_end = run.end
            self._leave_frame(run)
