"""One file, with one descriptor, cap and key, for all the members of a pool.

Each member has a guest, which numbers its own slots as any spill file does. A slot gets one of the
host's when it is first written, and leaves it when it is freed.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t

from ..base.guard cimport Guard
from ..base.lists cimport take_last
from ..base.process cimport forks
from ..base.sizes cimport narrow
from .lodging cimport NO_ROOM, Lodging
from .spillfile cimport SpillFile

import weakref

cdef enum:
    MIN_BLOCKS = 2048  # each guest leaves a few partly empty, and there may be hundreds


@cython.final
@cython.no_gc_clear
cdef class HostFile(SpillFile):
    def __init__(self, directory, max_bytes):
        SpillFile.__init__(self, directory, max_bytes, MIN_BLOCKS)
        self.guard = Guard("SpillPool")
        self.guard.closed = False
        self.vacated, self.guests = [], weakref.WeakValueDictionary()
        self.alive, self.is_shared = weakref.ref(self), True
        self.grows_in_advance = True

    def shut(self):
        self.guard.close_with(self._shut)

    def _shut(self):
        self.close(keep_contents=self.mapped_guests > 0)

    cdef void take_back(self) noexcept:
        """If another thread is inside, that one does it as it leaves."""
        while self.vacated and self.guard.try_enter():
            while self.vacated:
                self.free_slot(take_last(self.vacated))
            self.tidy()
            self.guard.leave()


@cython.final
@cython.no_gc_clear
cdef class GuestFile(SpillFile):
    def __init__(self, HostFile host not None):
        SpillFile.__init__(self, host.directory, host.max_bytes, MIN_BLOCKS)
        self.host, self.lodging, self.reported = host, Lodging(), self.claimed
        self.is_shared = True
        host.guests[id(self)] = self

    def __dealloc__(self):
        # No warning: the pool owns the descriptor, and may be left to close its members.
        if self.host is None or self.lodging is None or self.born != forks:
            return
        self.lodging.move_out(0, UINT64_MAX, self.host.vacated)
        with cython.critical_section(self.host):
            self.host.mapped_guests -= self.is_mapped
            self.is_closed = True
        self._report()
        if self.host.alive() is not None:  # else it is garbage too, and may be in pieces
            self.host.take_back()

    @property
    def disk_used(self):
        if self.is_closed:
            return 0
        return self._on_disk(min(self.lodging.taken << self.block_shift, self.size))

    def _entitle(self, title):
        return False  # a child cannot take one member out of the parent's pool

    cdef void _close(self, bint keep_contents) noexcept:
        if self.is_closed or self.born != forks:
            return
        cdef bint is_mapped
        with cython.critical_section(self.host):
            self.is_closed = True
            self.is_mapped = is_mapped = self.mappings > 0
            self.host.mapped_guests += is_mapped
        self._report()
        if not is_mapped:
            self.lodging.move_out(0, UINT64_MAX, self.host.vacated)
            self.host.take_back()

    cdef void mapped(self) noexcept:
        with cython.critical_section(self.host):
            self.mappings += 1

    cdef void unmapped(self) noexcept:
        with cython.critical_section(self.host):
            self.mappings -= 1
            if not self.is_mapped or self.mappings or self.born != forks:
                return
            self.is_mapped = False
            self.host.mapped_guests -= 1
        self.lodging.move_out(0, UINT64_MAX, self.host.vacated)
        if self.host.alive() is not None:
            self.host.take_back()

    # Space

    cdef void _report(self) noexcept:
        cdef uint64_t claimed
        with cython.critical_section(self.host):
            claimed = self.overhead if self.is_closed else self.claimed
            self.host.claimed += claimed - self.reported
            self.reported = claimed

    cdef int claim(self, uint64_t blocks) except -1:
        cdef GuestFile guest
        self._report()
        if not blocks:
            return 0
        if self.host.claimed + blocks > self.max_bytes >> self.block_shift:
            for reference in self.host.guests.valuerefs():
                guest = reference()
                if guest is not None:
                    guest._report()  # they report late what they have given up
        with cython.critical_section(self.host):
            self.host.claim(blocks)
            self.claimed += blocks
            self.reported += blocks
        return 0

    cdef void free_slot(self, uint64_t slot) noexcept:
        SpillFile.free_slot(self, slot)
        if not self.is_closed:
            self.lodging.move_out(slot, slot + 1, self.host.vacated)

    cdef void tidy(self) noexcept:
        self._report()
        self.host.take_back()

    cdef bint shorten(self, uint64_t size) noexcept:
        self.size = min(self.size, size)
        self.lodging.move_out(
            (size + self.block_size - 1) >> self.block_shift, UINT64_MAX, self.host.vacated
        )
        self.host.take_back()
        return True

    cdef bint is_punching(self) noexcept:
        return self.host.is_punching()

    # Bytes

    cdef uint64_t locate(self, uint64_t offset, uint64_t size, int* fd,
                         uint64_t* position) noexcept:
        cdef uint64_t slot = offset >> self.block_shift, within = offset & self.block_size - 1
        cdef uint64_t room = self.lodging.room_of(slot)
        if room == NO_ROOM:
            return 0
        fd[0], position[0] = self.host.fd, (room << self.block_shift) + within
        cdef uint64_t slots = self.lodging.together(slot, ((within + size) >> self.block_shift) + 1)
        return min(size, (slots << self.block_shift) - within)

    cdef int _write(self, uint64_t offset, const uint8_t* data, size_t size,
                    bint in_bulk) except -1:
        cdef HostFile host = self.host
        cdef uint64_t slot, part, position = 0, done = 0
        cdef int fd
        if not size:
            return 0
        host.guard.enter()
        try:
            while host.vacated:
                host.free_slot(take_last(host.vacated))
            self.size = max(self.size, offset + size)
            for slot in range(
                offset >> self.block_shift, ((offset + size - 1) >> self.block_shift) + 1
            ):
                if self.lodging.room_of(slot) == NO_ROOM:
                    self.lodging.prepare(slot)
                    self.lodging.move_in(slot, <uint32_t>host.take_slot())
            while done < size:
                part = self.locate(offset + done, size - done, &fd, &position)
                host.write(position, data + done, narrow(part), in_bulk)
                done += part
        finally:
            host.guard.leave()
            host.take_back()
        self.bytes_written += size
        return 0

    cdef int read(self, uint64_t offset, uint8_t* data, size_t size) except -1:
        cdef uint64_t part, position = 0, done = 0
        cdef int fd
        if self.is_encrypted:  # otherwise, a read shares nothing with other threads
            self.host.guard.enter()
        try:
            while done < size:
                part = self.locate(offset + done, size - done, &fd, &position)
                if not part:
                    raise self.damaged(f"offset {offset + done} was never written")
                self.host.read(position, data + done, narrow(part))
                done += part
        finally:
            if self.is_encrypted:
                self.host.guard.leave()
                self.host.take_back()
        return 0
