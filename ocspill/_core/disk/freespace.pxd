from libc.stdint cimport uint8_t, uint64_t

cdef enum:
    TOO_LITTLE_FREE = -2  # in place of an errno

# As syscalls.write_all, but it takes no new space that would leave less than `min_free` bytes.
cdef int write_leaving(uint64_t min_free, int fd, const uint8_t* data, size_t size,
                       uint64_t offset) noexcept nogil
# Takes space for the whole pages of a range, on the same terms. It fails only for want of space.
cdef int set_aside_leaving(uint64_t min_free, int fd, uint64_t size, uint64_t offset) noexcept nogil
