"""One unnamed file, opened on first need and handed out in equal blocks.

Equal blocks cannot fragment, so the file stays as small as its live data even where holes
cannot be punched.
"""

cimport cython
from cpython.exc cimport PyErr_WarnEx
from libc.errno cimport EBADF, EDQUOT, EFBIG, ENOSPC, ENOSYS, EOPNOTSUPP
from libc.stdint cimport UINT32_MAX, int64_t, uint8_t, uint64_t
from posix cimport unistd

cimport ocspill._core.base.syscalls as syscalls
from ..base.clock cimport monotonic_seconds
from ..base.helper cimport cancel, finish, has_helper, is_done, post
from ..base.process cimport forks
from ..base.title cimport Title
from .cipher cimport Cipher
from .freespace cimport TOO_LITTLE_FREE, set_aside_leaving, write_leaving
from .sealer cimport ENDS_EARLY, NOT_GENUINE, Sealer, sealed_size
from .slots cimport BARE, HOLE, LEAVING, SPARE, USED, Slots, SlotState
from .tandem cimport MAX_HOLES, Hole, run_punching
from .warming cimport note_write

import os

from ..._shared.failures import io_error
from ...errors import CorruptSpillError, OutOfSpaceError
from ..base.process import disown_in_child

cdef enum:
    # Larger blocks waste more at the ends of runs; smaller ones need more table for each GiB.
    MAX_BLOCK_SHIFT = 17
    MIN_BLOCK_SHIFT = 12
    MIN_BLOCKS = 64        # a small max_bytes gets small blocks, so that it can be filled
    SPARE_BYTES = 8 << 20  # kept for reuse before any is given back
    MIN_ADVANCE = 2 << 20
    SLOW_ADVANCE_MS = 10
    BEHIND_BYTES = 16 << 20  # a file with less in use is not worth a thread


@cython.no_gc_clear
cdef class SpillFile:
    """Not locked: the structure that owns it is."""

    def __cinit__(self):
        self.fd = -1
        self.slots = Slots()

    def __init__(self, directory, max_bytes, uint64_t min_blocks=MIN_BLOCKS):
        self.directory = directory
        self.is_encrypted = directory.is_encrypted
        self.min_free = directory.min_free_bytes
        self.born = forks
        self.can_punch = True
        # Slot numbers are stored in 32 bits, which reach 512 TiB.
        self.max_bytes = min(max_bytes, <uint64_t>(UINT32_MAX - 1) << MAX_BLOCK_SHIFT)
        self.block_shift = MAX_BLOCK_SHIFT
        while (self.block_shift > MIN_BLOCK_SHIFT
               and self.max_bytes >> self.block_shift < min_blocks):
            self.block_shift -= 1
        self.block_size = 1 << self.block_shift
        self.claimed = self.overhead = (
            (self.max_bytes >> self.block_shift) - self.max_bytes // self._on_disk(self.block_size)
        )

    def __dealloc__(self):
        # Not in __del__: in a cycle, another finalizer may yet use the file, or close it.
        cancel(&self.punching.job)
        cancel(&self.warming.job)
        if self.fd >= 0:
            unistd.close(self.fd)
            if self._is_ours_alone():
                PyErr_WarnEx(ResourceWarning, self.unclosed_warning, 1)

    def _disown(self):
        # A child that outlived a killed parent would otherwise keep the disk space.
        if self.title is None:
            self.close()

    def _entitle(self, Title title not None):
        """From now on its owner says what becomes of it at a fork. Returns whether it agrees."""
        self.title = title
        return True

    cdef bint _is_ours_alone(self) noexcept:
        return self.born == forks if self.title is None else self.title.is_sole()

    @property
    def disk_used(self):
        cdef uint64_t held = (self.slots.length - self.slots.count(HOLE)) << self.block_shift
        return self._on_disk(min(held, self.size))

    cdef uint64_t _on_disk(self, uint64_t size) noexcept nogil:
        return sealed_size(size) if self.is_encrypted else size

    cpdef close(self, bint keep_contents=False):
        """Contents are kept for the sake of mappings; they go with the last of those."""
        self._close(keep_contents)

    cdef void _close(self, bint keep_contents) noexcept:
        cdef int fd = self.fd
        cdef bint empty_it = not keep_contents and self._is_ours_alone()
        self.fd = -1
        self.size = 0
        self.sealer = None
        if fd >= 0:
            with nogil:
                cancel(&self.punching.job)
                cancel(&self.warming.job)
                if empty_it:
                    syscalls.truncate(fd, 0)
                unistd.close(fd)

    cdef uint64_t locate(self, uint64_t offset, uint64_t size, int* fd,
                         uint64_t* position) noexcept:
        fd[0], position[0] = self.fd, offset
        return size

    cdef int claim(self, uint64_t blocks) except -1:
        if self.claimed + blocks > self.max_bytes >> self.block_shift:
            in_use = self._on_disk((self.claimed - self.overhead) << self.block_shift)
            raise OutOfSpaceError(
                ENOSPC,
                f"max_spill_bytes ({self.max_bytes}) is reached in {self.directory.path}: "
                f"{blocks << self.block_shift} bytes needed, {in_use} in use; "
                "raise max_spill_bytes, or take data out first"
                + (" (all the structures of a pool share it)" if self.is_shared else ""),
            )
        self.claimed += blocks
        return 0

    cdef int64_t take_slot(self) except -1:
        self._finish_holes()
        cdef uint64_t slot = self.slots.find(SPARE, 0)
        cdef SlotState taken = USED
        if slot == self.slots.length:
            slot, taken = self.slots.find(HOLE, 0), BARE if self.has_slot_extents else USED
        if slot == self.slots.length:
            self.slots.extend(1, taken)
        else:
            self.slots.set(slot, taken)
        return slot

    cdef int _grow_in_advance(self) except -1:
        """As spare slots, they count as disk in use, and go when any other would."""
        cdef uint64_t start = self.size, most = (self.max_bytes >> self.block_shift) - self.overhead
        cdef uint64_t advance = min(
            self.slots.count(USED) // 16, <uint64_t>SPARE_BYTES >> self.block_shift,
            most - min(self.slots.length, most),
        )
        if advance << self.block_shift < MIN_ADVANCE or self.slots.count(USED) < self.slots.length:
            return 0
        self.slots.extend(advance, SPARE)
        self.size = self.slots.length << self.block_shift
        with nogil:
            began = monotonic_seconds()
            syscalls.set_aside(
                self.fd, self._on_disk(start), self._on_disk(self.size) - self._on_disk(start)
            )
            # On a busy disk it waits to read a bitmap, which plain writes leave to the kernel.
            self.grows_in_advance = monotonic_seconds() - began < 1e-3 * SLOW_ADVANCE_MS
        return 0

    cdef int _give_extents(self, uint64_t offset, size_t size) noexcept:
        """To the bare slots of a range, so that a hole in the place of one frees its space.

        Otherwise the space would stay taken, and be taken again when the hole is next written.
        """
        cdef uint64_t slot, start, stop, end = (offset + size - 1 >> self.block_shift) + 1
        cdef int code
        for slot in range(offset >> self.block_shift, end if size else 0):
            if self.slots.is_in(slot, BARE):
                start, stop = slot << self.block_shift, slot + 1 << self.block_shift
                self.size = max(self.size, stop)
                start, stop = self._on_disk(start), self._on_disk(stop)
                with nogil:
                    code = set_aside_leaving(self.min_free, self.fd, stop - start, start)
                if code:
                    return code
                self.slots.set(slot, USED)
        return 0

    cdef void free_slot(self, uint64_t slot) noexcept:
        self.slots.set(slot, HOLE if self.slots.is_in(slot, BARE) else SPARE)
        if self.sealer is not None:
            self.sealer.discard(slot << self.block_shift, self.block_size)

    cdef void tidy(self) noexcept:
        # A hole in data that has reached the disk takes a while, so few large ones are best.
        cdef uint64_t used = self.slots.count_taken()
        cdef uint64_t allowed = used // 8 + (SPARE_BYTES >> self.block_shift) if used else 0
        cdef uint64_t spare = self.slots.count(SPARE)
        cdef bint is_behind = self.punches_behind and used << self.block_shift >= BEHIND_BYTES
        self.stuck = min(self.stuck, spare)
        if used and spare < self.stuck + self.stuck // 8:
            return  # each try walks all the spare slots
        # Behind, it begins at half way, so that the holes are there by the time they are due.
        if spare + self.slots.count(LEAVING) > allowed or (
            is_behind and spare > allowed // 2 and not self.is_punching()
        ):
            self._finish_holes()
            if self.slots.count(SPARE) > allowed:
                self._trim_tail()
                self._punch_spares()
            elif is_behind and self._choose_holes():
                post(&self.punching.job)

    cdef bint is_punching(self) noexcept:
        return not is_done(&self.punching.job)

    cdef void _trim_tail(self) noexcept:
        cdef uint64_t end = self.slots.end_of_taken()
        if self.shorten(end << self.block_shift):  # else they stay spare, and are written first
            self.slots.shorten(end)

    cdef bint shorten(self, uint64_t size) noexcept:
        cdef int code = 0
        self._finish_holes()
        if size < self.size:
            if self.title is not None and not self.title.secure():
                return False
            with nogil:
                code = syscalls.truncate(self.fd, self._on_disk(size))
            if not code:
                self.size, self.warming.stop = size, 0
        return not code

    cdef void _punch_spares(self) noexcept:
        self._finish_holes()
        while self._choose_holes():
            with nogil:
                run_punching(&self.punching.job)
            if not self._finish_holes():
                break

    cdef bint _choose_holes(self) noexcept:
        """Make spare slots LEAVING, and return whether there were any. REQUIRES: none is yet."""
        cdef uint64_t first, end, slot, start, stop
        if not self.can_punch or self.fd < 0 or not self.slots.count(SPARE):
            return False
        if self.title is not None and not self.title.secure():
            return False
        self.punching.job.run, self.punching.fd = run_punching, self.fd
        self.punching.punched = self.punching.code = 0
        while self.slots.count(SPARE) and self.punching.count < MAX_HOLES:
            first = self.slots.find(SPARE, self.swept)
            if first == self.slots.length:
                self.swept = 0
                continue
            end = first + 1
            while self.slots.is_in(end, SPARE):
                end += 1
            start, stop = first, end
            if self.is_encrypted:  # neighbours share a page, which only a hole over both frees
                start -= first > 0 and self.slots.is_in(first - 1, HOLE)
                stop += self.slots.is_in(end, HOLE)
            start = self._on_disk(start << self.block_shift)
            stop = self._on_disk(stop << self.block_shift)
            self.punching.holes[self.punching.count] = Hole(first, end, start, stop - start)
            self.punching.count += 1
            for slot in range(first, end):
                self.slots.set(slot, LEAVING)
            self.swept = end
        return True

    cdef bint _finish_holes(self) noexcept:
        """Wait until no slot is LEAVING. False if some had to become spare again."""
        cdef uint64_t slot
        cdef int index
        if not self.punching.count:
            return True
        with nogil:
            finish(&self.punching.job)
        for index in range(self.punching.count):
            for slot in range(self.punching.holes[index].first, self.punching.holes[index].end):
                self.slots.set(slot, HOLE if index < self.punching.punched else SPARE)
        self.punching.count = 0
        self.can_punch = self.punching.code != EOPNOTSUPP and self.punching.code != ENOSYS
        self.stuck = self.slots.count(SPARE) if self.punching.code and self.can_punch else 0
        return not self.punching.code

    cdef int _open(self) except -1:
        cdef uint64_t slot
        cdef bint gains
        self.unclosed_warning = (
            f"unclosed spill file in {self.directory.path}; call close() or use a with block"
        ).encode(errors="backslashreplace")
        if self.is_encrypted:
            self.sealer = Sealer(Cipher(*self.directory.new_key()), self.block_size, self.min_free)
        disown_in_child(self)
        self.fd = self.directory.open_unnamed()
        # A copy on each write would pass max_bytes, and a full disk would refuse a rewrite.
        with nogil:
            syscalls.prefer_overwriting(self.fd)
            gains = syscalls.gains_by_setting_aside(self.fd)
            self.has_slot_extents = syscalls.frees_only_whole_extents(self.fd)
        if self.has_slot_extents:
            for slot in range(self.slots.length):
                self.slots.set(slot, BARE if self.slots.is_in(slot, USED) else HOLE)
        self.punches_behind = has_helper()
        # Such blocks are slower to free, which one core cannot hide.
        self.grows_in_advance &= gains and self.punches_behind and not self.min_free
        if self.grows_in_advance:
            self.warming.fd, self.warming.limit = self.fd, self.max_bytes
        return 0

    cdef int write(self, uint64_t offset, const uint8_t* data, size_t size,
                   bint in_bulk=False) except -1:
        return self._write(offset, data, size, in_bulk)

    cdef int _write(self, uint64_t offset, const uint8_t* data, size_t size,
                    bint in_bulk) except -1:
        if self.title is not None:
            self.title.before_change()
        if self.fd < 0:
            self._open()
        if self.grows_in_advance and offset + size > self.size:
            self._grow_in_advance()
        # A failed write may still have made the file longer.
        self.size = max(self.size, offset + size)
        cdef int code = self._put(offset, data, size, in_bulk)
        if code in (ENOSPC, EDQUOT, TOO_LITTLE_FREE) and (
            self.slots.count(SPARE) or self.slots.count(LEAVING)
        ):
            self._punch_spares()
            code = self._put(offset, data, size, in_bulk)
        if code:
            raise self._failure(code, "write", size)
        self.bytes_written += size
        return 0

    cdef int _put(self, uint64_t offset, const uint8_t* data, size_t size, bint in_bulk) except -1:
        cdef Sealer sealer = self.sealer
        cdef int code = self._give_extents(offset, size) if self.slots.count(BARE) else 0
        if code:
            return code
        if self.is_encrypted:
            return EBADF if sealer is None else sealer.write(self.fd, offset, data, size, in_bulk)
        with nogil:
            began = monotonic_seconds()
            code = write_leaving(self.min_free, self.fd, data, size, offset)
            note_write(&self.warming, size, monotonic_seconds() - began, self.size)
        return code

    cdef int read(self, uint64_t offset, uint8_t* data, size_t size) except -1:
        cdef Sealer sealer = self.sealer
        cdef Py_ssize_t got
        if sealer is not None:
            return self._finish_read(offset, size, sealer.read(self.fd, offset, data, size))
        with nogil:
            got = syscalls.read_all(self.fd, data, size, offset)
        return self.check_read(offset, size, got)

    cdef bint start_fetching(self, uint64_t offset) noexcept:
        cdef int fd = -1
        cdef bint is_missing = False
        if self.locate(offset, 1, &fd, &offset):
            with nogil:
                is_missing = syscalls.start_fetching(fd, self._on_disk(offset))
        return is_missing

    cdef int check_read(self, uint64_t offset, size_t size, Py_ssize_t got) except -1:
        return self._finish_read(
            offset, size, <int>-got if got < 0 else ENDS_EARLY if <size_t>got < size else 0
        )

    cdef int _finish_read(self, uint64_t offset, size_t size, int code) except -1:
        if self.title is not None:
            self.title.check()
        if code == ENDS_EARLY:
            raise self.damaged(f"it ends before offset {offset + size}")
        if code == NOT_GENUINE:
            raise self.damaged(f"the {size} bytes at offset {offset} fail authentication")
        if code:
            raise self._failure(code, "read", size)
        return 0

    def _write_at(self, uint64_t offset, bytes data not None, bint in_bulk=False):
        """For tests, as is `_read_at`: they reach ranges that no structure need use."""
        self.write(offset, data, len(data), in_bulk)

    def _read_at(self, uint64_t offset, size_t size):
        data = bytearray(size)
        self.read(offset, data, size)
        return data

    cdef object damaged(self, str what):
        return CorruptSpillError(
            f"the spill file in {self.directory.path} is damaged: {what}; "
            "check the disk, and produce that data again"
        )

    cdef object _failure(self, int code, str doing, uint64_t size):
        unwritten = size if doing == "write" else 0
        if code == ENDS_EARLY or code == NOT_GENUINE:
            return self.damaged("a piece that was to be extended fails authentication")
        cause = os.strerror(code)
        if code == TOO_LITTLE_FREE:
            code, cause = ENOSPC, f"min_free_bytes ({self.min_free}) is reached"
            remedy = "free some space, lower min_free_bytes, or set the policy's dir elsewhere"
        elif code == ENOSPC or code == EDQUOT:
            remedy = "free some space, or set the policy's dir to a larger file system"
        elif code == EFBIG:
            remedy = "raise the file size limit (ulimit -f), or set the policy's dir elsewhere"
        else:
            remedy = "check the disk, then repeat the call"
        return io_error(
            code,
            f"{cause} on a {doing} of the spill file in {self.directory.path}: "
            f"{size} bytes needed, {max(self.disk_used - unwritten, 0)} in use; {remedy}",
        )
