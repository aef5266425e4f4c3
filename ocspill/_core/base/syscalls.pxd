# Functions that return int give 0 or an errno.
from libc.stdint cimport uint8_t, uint64_t


cdef struct Space:
    uint64_t free    # for an ordinary user; without limit, if the file system does not say
    uint64_t length  # of the file
    uint64_t device


cdef int write_all(int fd, const uint8_t* data, size_t size, uint64_t offset) noexcept nogil
# The bytes read, which are fewer only at the end of the file, or a negated errno.
cdef Py_ssize_t read_all(int fd, uint8_t* data, size_t size, uint64_t offset) noexcept nogil
cdef int punch(int fd, uint64_t offset, uint64_t size) noexcept nogil
cdef int truncate(int fd, uint64_t size) noexcept nogil
# Maps read-only, over address[0] unless that is NULL, and stores where.
cdef int map_file(int fd, uint64_t offset, size_t size, uint8_t** address) noexcept nogil
cdef int populate(uint8_t* address, size_t size) noexcept nogil
cdef int measure(int fd, Space* space) noexcept nogil
# Where `measure` lags behind writes, this brings it up to date, which is slow, and gives True.
cdef bint settle_free_space(int fd) noexcept nogil
# Whether the byte at `offset` lies in no hole.
cdef bint has_data(int fd, uint64_t offset) noexcept nogil
cdef bint gains_by_setting_aside(int fd) noexcept nogil
# An extent is what one call of set_aside took, or else up to 128 MiB that were written together.
cdef bint frees_only_whole_extents(int fd) noexcept nogil
# Takes disk space for the range, and makes the file reach its end.
cdef int set_aside(int fd, uint64_t offset, uint64_t size) noexcept nogil
# By a hole. REQUIRES: no data lies beyond `size`. Only speed needs it, so no test makes it fail.
cdef bint try_lengthening(int fd, uint64_t size) noexcept nogil
# Does not wait. True if the byte is known not to be in the page cache yet.
cdef bint start_fetching(int fd, uint64_t offset) noexcept nogil
# Advice only.
cdef void prefer_overwriting(int fd) noexcept nogil
cdef void prefer_long_reads(int fd) noexcept nogil
cdef void bring_into_cache(int fd, uint64_t offset, uint64_t size) noexcept nogil
cdef void prefer_huge_pages(void* address, size_t size) noexcept nogil

# realloc that raises MemoryError. Pair it with libc's free.
cdef void* reallocate(void* memory, uint64_t size) except NULL
