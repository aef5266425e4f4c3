"""Checksums, reads and holes, as jobs for the helper thread.

None writes live data, so a failure loses nothing.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

cimport ocspill._core.base.syscalls as syscalls
from ..base.atomics cimport add_to
from ..base.helper cimport Job, cancel, post
from ..base.record cimport extend_crc, join_crcs
from ..base.sizes cimport narrow

cdef enum:
    PIECE = 128 << 10  # stays in the CPU's cache between a read and its checksum


cdef void run_punching(Job* job) noexcept nogil:
    cdef Punching* punching = <Punching*>job
    cdef Hole* hole
    while punching.punched < punching.count:
        hole = &punching.holes[punching.punched]
        punching.code = syscalls.punch(punching.fd, hole.offset, hole.size)
        if punching.code:
            return
        punching.punched += 1


cdef void post_checksum(Checksum* checksum, uint32_t crc, const uint8_t* data,
                        size_t size) noexcept nogil:
    checksum.job.run = run_checksum
    checksum.crc, checksum.data, checksum.size = crc, data, size
    post(&checksum.job)


cdef void run_checksum(Job* job) noexcept nogil:
    cdef Checksum* checksum = <Checksum*>job
    checksum.crc = extend_crc(checksum.crc, checksum.data, checksum.size)


# Each thread takes the next piece until none is left, so it does not matter how late the helper
# comes. They go in the file's order, or the kernel would stop reading ahead.
cdef void start_reading(Reading* reading, int fd, uint8_t* data, size_t size,
                        uint64_t offset) noexcept nogil:
    reading[0] = Reading(new_reader(reading), fd, data, size, offset, 0)
    post(&reading.helper.job)


cdef Py_ssize_t finish_reading(Reading* reading, uint32_t* crc) noexcept nogil:
    cdef Reader caller = new_reader(reading)
    read_pieces(&caller.job)
    cancel(&reading.helper.job)
    if caller.done + reading.helper.done != reading.size:
        return min(caller.got, reading.helper.got, 0)
    crc[0] = join_crcs(crc[0], caller.crc ^ reading.helper.crc, reading.size)
    return reading.size


cdef void stop_reading(Reading* reading) noexcept nogil:
    add_to(&reading.taken, reading.size)
    cancel(&reading.helper.job)


cdef inline Reader new_reader(Reading* reading) noexcept nogil:
    return Reader(Job(read_pieces, NULL, 0), reading, 0, 0, 0)


cdef void read_pieces(Job* job) noexcept nogil:
    cdef Reader* reader = <Reader*>job
    cdef Reading* reading = reader.reading
    cdef uint64_t start = add_to(&reading.taken, PIECE) - PIECE
    cdef size_t left, part
    cdef uint8_t* piece
    while start < reading.size:
        left = reading.size - narrow(start)
        piece, part = reading.data + narrow(start), min(left, <size_t>PIECE)
        reader.got = syscalls.read_all(reading.fd, piece, part, reading.offset + start)
        if reader.got != <Py_ssize_t>part:
            return
        reader.crc ^= join_crcs(extend_crc(0, piece, part), 0, left - part)
        reader.done += part
        start = add_to(&reading.taken, PIECE) - PIECE
