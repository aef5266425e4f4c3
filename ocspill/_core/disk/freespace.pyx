"""Writes that leave a part of the file system free."""

from libc.errno cimport EDQUOT, ENOSPC
from libc.stdint cimport uint8_t, uint64_t

cimport ocspill._core.base.syscalls as syscalls
from ..base.atomics cimport add_to, exchange

cdef enum:
    DEVICES = 61
    STRETCH = 1 << 20  # the most that is written on one look, since others may be writing too
    PAGE = 4096
    MARGIN = 64 << 10  # for the file system's own tables, and its rounding

# By device: what this process has written, and the free space may not show yet.
cdef uint64_t unsettled[DEVICES]


cdef int write_leaving(uint64_t min_free, int fd, const uint8_t* data, size_t size,
                       uint64_t offset) noexcept nogil:
    cdef size_t part
    cdef int code = 0
    if not min_free:
        return syscalls.write_all(fd, data, size, offset)
    while size and not code:
        part = min(size, <size_t>STRETCH)
        code = find_room(min_free, fd, part, offset) or syscalls.write_all(fd, data, part, offset)
        data += part
        offset += part
        size -= part
    return code


cdef int set_aside_leaving(uint64_t min_free, int fd, uint64_t size,
                           uint64_t offset) noexcept nogil:
    cdef uint64_t start = offset + -offset % PAGE, stop = offset + size - (offset + size) % PAGE
    if stop <= start:
        return 0
    cdef int code = find_room(min_free, fd, stop - start, start) if min_free else 0
    code = code or syscalls.set_aside(fd, start, stop - start)
    return code if code in (ENOSPC, EDQUOT, TOO_LITTLE_FREE) else 0


cdef int find_room(uint64_t min_free, int fd, uint64_t size, uint64_t offset) noexcept nogil:
    cdef syscalls.Space space
    cdef int code = syscalls.measure(fd, &space)
    if code:
        return code
    # An index must rewrite its pages to keep its budget, and that takes no space.
    if offset + size <= space.length and is_on_disk(fd, size, offset):
        return 0
    # Where there are no holes, a write beyond the end fills the gap too.
    cdef uint64_t needed = min_free + size + (offset - min(offset, space.length)) + MARGIN
    cdef uint64_t* taken = &unsettled[space.device % DEVICES]
    # Half way to the limit each time: that takes few syncs, and shows what others have written.
    if space.free < needed + 2 * add_to(taken, 0) and exchange(taken, 0):
        code = syscalls.measure(fd, &space) if syscalls.settle_free_space(fd) else 0
    if code or space.free < needed:
        return code or TOO_LITTLE_FREE
    add_to(taken, size)
    syscalls.set_aside(fd, offset, size)  # else XFS takes far more, for a file that grows
    return 0


cdef bint is_on_disk(int fd, uint64_t size, uint64_t offset) noexcept nogil:
    # Page by page: a search for the next hole may walk the whole file.
    cdef uint64_t page = offset - offset % PAGE
    while page < offset + size and syscalls.has_data(fd, page):
        page += PAGE
    return page >= offset + size
