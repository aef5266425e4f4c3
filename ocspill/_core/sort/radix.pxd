from libc.stdint cimport uint8_t, uint64_t

from .sortentry cimport Table
from .sortrecord cimport Layout


# Makes an entry for each record in `size` bytes.
cdef Table list_entries(const Layout* layout, const uint8_t* records, size_t size,
                        uint64_t* entries) noexcept nogil
# A stable sort of entries that hold ascending offsets. `scratch` has room for as many.
# If it is interrupted, the entries are left in some other order.
cdef int sort_entries(const Table* table, uint64_t* entries, uint64_t* scratch,
                      size_t count) except -1
# The same on one thread, for a job: it cannot fail, and looks for no signal.
cdef void sort_quietly(const Table* table, uint64_t* entries, uint64_t* scratch, size_t count,
                       void* workspace) noexcept nogil
# What that needs for up to `count` entries. A multiple of 8.
cdef size_t workspace_size(size_t count) noexcept nogil
