"""The one seam to the operating system, where a test can make the Nth call fail."""

from libc.errno cimport EINTR, EIO, errno
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport realloc
from posix.mman cimport MAP_FAILED, MAP_FIXED, MAP_SHARED, PROT_READ, mmap
from posix.stat cimport fstat, struct_stat
from posix.types cimport off_t
from posix.unistd cimport ftruncate

from .sizes cimport capped

from .atomics cimport add_to, exchange, load_acquire, store_release

import os


cdef extern from "platform.h" nogil:
    const unsigned EXT4_TYPE, BTRFS_TYPE
    ssize_t platform_read(int fd, void* data, size_t size, off_t offset)
    ssize_t platform_write(int fd, const void* data, size_t size, off_t offset)
    int platform_free_space(int fd, uint64_t* free)
    int platform_punch(int fd, off_t offset, off_t size)
    int platform_set_aside(int fd, off_t offset, off_t size)
    void platform_prefer_overwriting(int fd)
    void platform_prefer_long_reads(int fd)
    bint platform_start_fetching(int fd, uint64_t offset)
    void platform_bring_into_cache(int fd, off_t offset, off_t size)
    unsigned platform_file_system_type(int fd)
    bint platform_settle_free_space(int fd)
    bint platform_has_data(int fd, off_t offset)
    void platform_prefer_huge_pages(void* address, size_t size)
    int platform_populate(void* address, size_t size)


cdef enum Call:
    OPEN, WRITE, READ, PUNCH, TRUNCATE, MAP, POPULATE, ALLOCATE, MEASURE

CALLS = ("open", "write", "read", "punch", "truncate", "map", "populate", "allocate", "measure")

cdef enum:
    SHORT = -1  # in place of an errno: move half of the bytes

SHORT_TRANSFER = SHORT


cdef struct Fault:  # all atomic, since a test may change it while the helper thread reads ahead
    int calls  # one bit for each Call that is counted
    int code
    uint64_t nth
    int persistent
    uint64_t seen

cdef Fault fault


def inject_fault(calls, int code, *, uint64_t nth=1, bint persistent=False):
    """Make the nth of the named calls fail with errno `code`; if persistent, all later ones too."""
    clear_fault()
    store_release(&fault.code, code)
    exchange(&fault.nth, nth)
    store_release(&fault.persistent, persistent)
    exchange(&fault.seen, 0)
    store_release(&fault.calls, sum([1 << CALLS.index(name) for name in set(calls)]))


def clear_fault():
    """Stop injecting, and return how many of the named calls were made."""
    store_release(&fault.calls, 0)
    return add_to(&fault.seen, 0)


cdef inline int injected(Call call) noexcept nogil:
    if not load_acquire(&fault.calls) >> call & 1:
        return 0
    cdef uint64_t seen = add_to(&fault.seen, 1), nth = add_to(&fault.nth, 0)
    cdef bint fails = seen == nth or (seen > nth and load_acquire(&fault.persistent))
    return load_acquire(&fault.code) if fails else 0


def open_file(path, int flags):
    """os.open for a private file that is not inherited across exec."""
    cdef int code = injected(OPEN)
    if code:
        raise OSError(code, os.strerror(code), path)
    return os.open(path, flags | os.O_CLOEXEC, 0o600)


cdef Py_ssize_t transfer(Call call, int fd, uint8_t* data, size_t size,
                         uint64_t offset) noexcept nogil:
    """Read or write to the end, through short and interrupted calls."""
    cdef size_t done = 0, wanted
    cdef ssize_t moved
    cdef int code
    while done < size:
        code = injected(call)
        if code <= 0:
            wanted = (size - done + 1) // 2 if code == SHORT else size - done
            if call == WRITE:
                moved = platform_write(fd, data + done, wanted, offset + done)
            else:
                moved = platform_read(fd, data + done, wanted, offset + done)
            if moved == 0:
                break
            if moved > 0:
                done += moved
                continue
            code = errno
        if code != EINTR:
            return -code
    return done


cdef int write_all(int fd, const uint8_t* data, size_t size, uint64_t offset) noexcept nogil:
    cdef Py_ssize_t written = transfer(WRITE, fd, <uint8_t*>data, size, offset)
    if written < 0:
        return <int>-written
    return 0 if <size_t>written == size else EIO


cdef Py_ssize_t read_all(int fd, uint8_t* data, size_t size, uint64_t offset) noexcept nogil:
    return transfer(READ, fd, data, size, offset)


cdef inline int outcome(int result) noexcept nogil:
    return errno if result else 0


cdef int punch(int fd, uint64_t offset, uint64_t size) noexcept nogil:
    return injected(PUNCH) or outcome(platform_punch(fd, offset, size))


cdef int truncate(int fd, uint64_t size) noexcept nogil:
    return injected(TRUNCATE) or outcome(ftruncate(fd, size))


cdef int map_file(int fd, uint64_t offset, size_t size, uint8_t** address) noexcept nogil:
    cdef int code = injected(MAP)
    if code:
        return code
    cdef int flags = MAP_SHARED | (MAP_FIXED if address[0] else 0)
    cdef void* mapped = mmap(address[0], size, PROT_READ, flags, fd, offset)
    if mapped == MAP_FAILED:
        return errno
    address[0] = <uint8_t*>mapped
    return 0


cdef int populate(uint8_t* address, size_t size) noexcept nogil:
    return injected(POPULATE) or outcome(platform_populate(address, size))


cdef int measure(int fd, Space* space) noexcept nogil:
    cdef struct_stat file
    cdef int code = injected(MEASURE)
    if code:
        return code
    while platform_free_space(fd, &space.free) or fstat(fd, &file):
        if errno != EINTR:
            return errno
    space.length, space.device = file.st_size, file.st_dev
    return 0


cdef bint settle_free_space(int fd) noexcept nogil:
    return platform_settle_free_space(fd)


cdef bint has_data(int fd, uint64_t offset) noexcept nogil:
    return platform_has_data(fd, offset)


cdef bint gains_by_setting_aside(int fd) noexcept nogil:
    """ext4 writes a third faster to such blocks than to ones that it has yet to find."""
    return platform_file_system_type(fd) == EXT4_TYPE


cdef bint frees_only_whole_extents(int fd) noexcept nogil:
    return platform_file_system_type(fd) == BTRFS_TYPE


cdef int set_aside(int fd, uint64_t offset, uint64_t size) noexcept nogil:
    return outcome(platform_set_aside(fd, offset, size))


cdef void prefer_overwriting(int fd) noexcept nogil:
    platform_prefer_overwriting(fd)


cdef void prefer_long_reads(int fd) noexcept nogil:
    platform_prefer_long_reads(fd)


cdef bint start_fetching(int fd, uint64_t offset) noexcept nogil:
    return platform_start_fetching(fd, offset)


cdef bint try_lengthening(int fd, uint64_t size) noexcept nogil:
    return ftruncate(fd, size) == 0


cdef void bring_into_cache(int fd, uint64_t offset, uint64_t size) noexcept nogil:
    platform_bring_into_cache(fd, offset, size)


cdef void prefer_huge_pages(void* address, size_t size) noexcept nogil:
    platform_prefer_huge_pages(address, size)


cdef void* reallocate(void* memory, uint64_t size) except NULL:
    cdef bint is_refused = injected(ALLOCATE) or capped(size) < size
    cdef void* moved = NULL if is_refused else realloc(memory, capped(size) or 1)
    if not moved:
        raise MemoryError(f"cannot allocate {size} bytes; lower threshold_bytes or free memory")
    return moved
