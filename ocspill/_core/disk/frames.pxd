from libc.stdint cimport uint8_t, uint32_t, uint64_t

from .log cimport Log
from ..base.record cimport RECORD_OVERHEAD

cdef enum:
    HEADER_PAYLOAD = 40
    HEADER_SIZE = 48         # as a record
    FRAME_BYTES = 64 << 10   # the most that is compressed at once, which bounds zstd's state


cdef struct Header:
    uint64_t first        # sequence numbers, for a structure that has them
    uint64_t last
    uint64_t item_size    # of an item that has frames to itself
    uint32_t count        # items packed in the body; 0 for such a piece of one item
    uint32_t tag          # the caller's
    uint32_t raw_size     # of the body
    uint32_t stored_size  # less than raw_size exactly if the body is compressed


cdef struct Ahead:  # the next frame's header, when a read could bring it along
    Header header
    bint valid


cdef inline uint64_t frame_size(const Header* header) noexcept:
    return <uint64_t>HEADER_SIZE + header.stored_size + RECORD_OVERHEAD


cdef class Frames:
    cdef Log log
    cdef object compressor  # None stores every body raw
    cdef size_t untried     # bytes that are yet to be stored raw, since frames did not shrink
    cdef size_t pause       # what `untried` becomes if the next that is tried does not

    # Fills in the header's sizes, and returns the frame's offset.
    cdef uint64_t write(self, Header* header, const uint8_t* body, size_t size) except? 0
    # One item of any size, as frames that follow each other: all of them, or none.
    cdef uint64_t write_item(self, Header* header, const uint8_t* item, size_t size) except? 0

    cdef int read_header(self, uint64_t offset, Header* header) except -1
    cdef int read_body(self, uint64_t offset, const Header* header, uint8_t* target) except -1
    # The body, from start[0] on in the result, by one read that goes no further than `stop`.
    cdef bytes load(self, uint64_t offset, const Header* header, uint64_t stop,
                    size_t* start, Ahead* ahead)
    # What write_item wrote, given its first header. Moves offset[0] to its end.
    cdef bytes read_item(self, uint64_t* offset, Header header)
    # As Log.read_ahead, for a later read_item.
    cdef bint read_item_ahead(self, uint64_t offset, const Header* header) noexcept

    cdef bytes _compress(self, const uint8_t* body, size_t size)
