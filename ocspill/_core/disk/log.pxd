from libc.stdint cimport uint8_t, uint32_t, uint64_t

from .spillfile cimport SpillFile
from .btree cimport BTree
from .scouting cimport Scout
from .tandem cimport Checksum, Reading


cdef class Log:
    cdef SpillFile file
    cdef BTree blocks            # block number -> slot << 32 | live bytes and pins; none is dead
    cdef readonly uint64_t end  # the next offset; offsets are never used twice
    cdef readonly uint64_t live  # bytes appended and not released
    cdef uint8_t* staging       # the bytes from staged_from to end
    cdef size_t staging_size    # whole pages
    cdef size_t steady_size     # what staging_size drops to once data flows to the file
    cdef uint64_t staged_from   # the start of a page
    cdef uint64_t written_to    # live bytes below this are in the file; from staged_from to end
    cdef uint64_t unwritten     # records appended since the last write
    cdef bint has_long_reads     # and the kernel was told
    cdef Scout scout
    cdef Checksum checksum      # of the record being appended; a thread's stack may go at exit
    cdef bytes coming            # the payload that is being read ahead, or None
    cdef uint64_t coming_from    # the offset of its record
    cdef Reading reading         # of its first extent

    # Appends `prefix` as it is, then a record of `payload`: both, or neither. Returns the offset.
    cdef uint64_t append(self, const uint8_t* prefix, size_t prefix_size,
                         const uint8_t* payload, size_t size) except? 0
    cdef int read(self, uint64_t offset, uint8_t* target, size_t size) except -1
    # Reads and checks the record at `offset`, whose payload the caller knows to be `size` bytes.
    cdef int read_record(self, uint64_t offset, uint8_t* payload, size_t size) except -1
    # Has the helper thread begin on such a payload, if that is worth it. Returns whether it has.
    # REQUIRES: no other is coming, and the owner uses no offset twice.
    cdef bint read_ahead(self, uint64_t offset, size_t size) noexcept
    # The payload, read and checked; or None if it is not coming, or its reading failed.
    cdef bytes take_coming(self, uint64_t offset)
    cdef void drop_coming(self) noexcept
    # Each byte may be released once.
    cdef void release(self, uint64_t offset, uint64_t size) noexcept
    # These two let offsets be used again, so they are for an owner that has no pins or views.
    # Releases the last live bytes, and appends there next, so that a stack leaves no gaps. It may
    # read, and changes nothing if that fails.
    cdef int take_back(self, uint64_t offset, uint64_t size) except -1
    cdef void clear(self) noexcept
    # A pinned block keeps its slot, whatever is released.
    cdef void pin(self, uint64_t block) noexcept
    cdef void unpin(self, uint64_t block) noexcept
    cdef int write_through(self, uint64_t offset) except -1
    # How many of `size` bytes lie together in the file, and where. 0 if `offset` is in no slot.
    cdef uint64_t extent(self, uint64_t offset, uint64_t size, uint64_t* position) noexcept
    # The same, down to the descriptor, for bytes that are no longer staged.
    cdef uint64_t locate(self, uint64_t offset, uint64_t size, int* fd, uint64_t* position) noexcept
    # Bytes of held blocks that are dead.
    cdef uint64_t waste(self) noexcept
    # For a caller that has staged its own first MiB.
    cdef void skip_first_staging(self) noexcept
    # For a member of a pool; at most the usual size, and at least a page. Only shrinking can fail.
    cdef int resize_staging(self, uint64_t size) except -1
    cpdef close(self, bint keep_contents=*)

    cdef uint64_t _entry(self, uint64_t block) noexcept
    cdef void _update(self, uint64_t block, uint64_t entry) noexcept
    cdef int _admit(self, uint64_t size) except -1
    cdef int _put(self, const uint8_t* data, size_t size) except -1
    cdef bint _suits_tandem(self, size_t size) noexcept
    cdef int _finish_record(self, uint64_t offset, uint8_t* payload, size_t size, size_t done,
                            uint32_t crc) except -1
    cdef object _damaged_record(self, uint64_t offset)
    cdef size_t _tandem_extent(self, uint64_t offset, size_t size, int* fd,
                               uint64_t* position) noexcept
    cdef void _announce_long_reads(self, uint64_t offset) noexcept
    cdef void _scout_beyond(self, uint64_t offset, size_t size) noexcept
    cdef size_t _read_piece(self, uint64_t offset, uint8_t* target, size_t size,
                            uint32_t* crc) except 0
    cdef int _flush(self) except -1
    cdef int _write(self, uint64_t offset, const uint8_t* data, uint64_t size) except -1
