from libc.stdint cimport int64_t, uint8_t, uint64_t

from ..base.title cimport Title
from .sealer cimport Sealer
from .slots cimport Slots
from .tandem cimport Punching
from .warming cimport Warming

cdef enum:
    PAGE_SIZE = 4096


cdef class SpillFile:
    cdef object __weakref__
    cdef readonly object directory     # opens the file, has its key made, and names its place
    cdef int fd                        # -1 before the first write, and after close
    cdef bint is_shared                # it is a guest in a pool's file, and has no `fd` of its own
    cdef bint is_encrypted             # then only `read` can make sense of `fd`
    cdef Sealer sealer                 # None unless an encrypted file is open
    cdef uint64_t min_free             # bytes of the file system that writes must leave
    cdef bytes unclosed_warning        # made in advance, since __dealloc__ can rely on no object
    cdef unsigned long born            # a forked child must leave the parent's file alone
    cdef Title title                   # in place of `born`, if a child may adopt the file; or None
    cdef readonly uint64_t max_bytes
    cdef readonly uint64_t block_size  # a power of two, from PAGE_SIZE up
    cdef int block_shift               # its logarithm
    cdef uint64_t claimed              # blocks promised to callers, whether written yet or not
    cdef uint64_t overhead             # those of `claimed` that stand for encryption's tags
    cdef Slots slots
    cdef bint can_punch                # False once the file system has said that it cannot
    cdef bint grows_in_advance         # by spare slots; for an owner that takes any slot it gets
    cdef bint has_slot_extents         # on a file system that frees only whole extents
    cdef bint punches_behind           # on the helper thread
    cdef uint64_t swept                # holes are sought from here on, so each has time to grow
    cdef uint64_t stuck                # spare slots that a failed punch left, or 0
    cdef Punching punching             # its holes are the slots that are LEAVING
    cdef Warming warming               # may leave a hole beyond `size`
    cdef uint64_t size                 # of the file; all sizes and offsets are as in clear
    cdef readonly uint64_t bytes_written

    # A block is claimed when its data is accepted, and takes a slot when it is written.
    cdef int claim(self, uint64_t blocks) except -1
    cdef int64_t take_slot(self) except -1
    cdef void free_slot(self, uint64_t slot) noexcept
    # Gives the disk space of free slots back, once there is enough of it to be worth a call.
    cdef void tidy(self) noexcept

    # `in_bulk` promises large reads and no rewrite in part, which makes encryption cheaper.
    cdef int write(self, uint64_t offset, const uint8_t* data, size_t size,
                   bint in_bulk=*) except -1
    cdef int read(self, uint64_t offset, uint8_t* data, size_t size) except -1
    # Raises what `read` would, had syscalls.read_all given `got`.
    cdef int check_read(self, uint64_t offset, size_t size, Py_ssize_t got) except -1
    cdef bint start_fetching(self, uint64_t offset) noexcept  # as that of syscalls
    cdef bint is_punching(self) noexcept
    # Drops the bytes from `size` on. False if the file system refuses.
    cdef bint shorten(self, uint64_t size) noexcept
    # How many of `size` bytes lie together, and where, for a mapping; 0 if they are nowhere.
    cdef uint64_t locate(self, uint64_t offset, uint64_t size, int* fd, uint64_t* position) noexcept
    cdef object damaged(self, str what)
    cpdef close(self, bint keep_contents=*)

    cdef bint _is_ours_alone(self) noexcept
    cdef void _close(self, bint keep_contents) noexcept
    cdef int _open(self) except -1
    cdef uint64_t _on_disk(self, uint64_t size) noexcept nogil
    cdef int _write(self, uint64_t offset, const uint8_t* data, size_t size, bint in_bulk) except -1
    cdef int _put(self, uint64_t offset, const uint8_t* data, size_t size, bint in_bulk) except -1
    cdef int _finish_read(self, uint64_t offset, size_t size, int code) except -1
    cdef int _grow_in_advance(self) except -1
    cdef int _give_extents(self, uint64_t offset, size_t size) noexcept
    cdef void _trim_tail(self) noexcept
    cdef void _punch_spares(self) noexcept
    cdef bint _choose_holes(self) noexcept
    cdef bint _finish_holes(self) noexcept
    cdef object _failure(self, int code, str doing, uint64_t size)
