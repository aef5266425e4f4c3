from libc.stdint cimport uint64_t


cdef struct Scout:  # zeroed before first use; it holds offsets of a log
    uint64_t began    # the long records from here to `reached` were read in order
    uint64_t reached
    uint64_t next     # the first that has not been asked for
    uint64_t cached   # bytes that were stepped over since the last one that was missing


cdef void note_long_read(Scout* scout, uint64_t offset, uint64_t size) noexcept nogil
# Whether the kernel should now be asked for `next`.
cdef bint is_due(const Scout* scout) noexcept nogil
cdef void step_on(Scout* scout, bint was_missing) noexcept nogil
