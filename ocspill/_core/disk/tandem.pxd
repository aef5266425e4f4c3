from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ..base.helper cimport Job

cdef enum:
    TANDEM_BYTES = 512 << 10  # with less, waking the helper takes longer than it saves
    MAX_HOLES = 128


cdef struct Checksum:  # a job that extends `crc` over the data
    Job job
    const uint8_t* data
    size_t size
    uint32_t crc


cdef struct Reading  # by the caller and the helper, each a Reader


cdef struct Reader:
    Job job
    Reading* reading
    size_t done      # bytes
    uint32_t crc     # its pieces' share of the CRC of the whole
    Py_ssize_t got   # by its last read


cdef struct Reading:
    Reader helper
    int fd
    uint8_t* data
    size_t size
    uint64_t offset
    uint64_t taken  # bytes; it passes `size` at the end


cdef struct Hole:
    uint64_t first   # slots
    uint64_t end
    uint64_t offset  # bytes of the file
    uint64_t size


cdef struct Punching:  # a job that punches holes in order, and stops at a failure
    Job job
    int fd
    int count
    int punched
    int code  # 0, or the errno of that failure
    Hole holes[MAX_HOLES]


cdef void run_punching(Job* job) noexcept nogil
cdef void post_checksum(Checksum* checksum, uint32_t crc, const uint8_t* data,
                        size_t size) noexcept nogil
# Neither `reading` nor `data` may go before one of the next two has returned.
cdef void start_reading(Reading* reading, int fd, uint8_t* data, size_t size,
                        uint64_t offset) noexcept nogil
# Reads what is left. Gives what syscalls.read_all would, and extends crc[0] if that is all.
cdef Py_ssize_t finish_reading(Reading* reading, uint32_t* crc) noexcept nogil
cdef void stop_reading(Reading* reading) noexcept nogil
