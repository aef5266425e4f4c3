"""Frames: a header record, then a body record that may be compressed.

The header has its own checksum, so no size is believed before it is checked, and a reader can
step over a damaged body.
"""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from ..base.bits cimport store_le32, store_le64
from ..base.cursor cimport Cursor, cursor_over, take_u32, take_u64
from .log cimport Log
from ..base.record cimport LENGTH_SIZE, RECORD_OVERHEAD, seal_record, take_record
from ..base.sizes cimport addressable

cdef enum:
    RAW_PIECE = 1 << 30  # within a record's limit
    POOR_SAVING = 16     # a frame that loses less than this part of its size did not shrink
    # Each such frame makes compression pause for half as long again, up to this many bytes.
    MAX_UNTRIED = 4 << 20


cdef inline uint8_t* data_of(bytes data) noexcept:
    return <uint8_t*>PyBytes_AS_STRING(data)


cdef void pack_header(const Header* header, uint8_t* record) noexcept:
    cdef uint8_t* fields = record + LENGTH_SIZE
    store_le64(fields, header.first)
    store_le64(fields + 8, header.last)
    store_le64(fields + 16, header.item_size)
    store_le32(fields + 24, header.count)
    store_le32(fields + 28, header.tag)
    store_le32(fields + 32, header.raw_size)
    store_le32(fields + 36, header.stored_size)
    seal_record(record, HEADER_PAYLOAD)


cdef bint take_header(Cursor* cursor, Header* header) noexcept:
    cdef Cursor fields = take_record(cursor)
    header.first = take_u64(&fields)
    header.last = take_u64(&fields)
    header.item_size = take_u64(&fields)
    header.count = take_u32(&fields)
    header.tag = take_u32(&fields)
    header.raw_size = take_u32(&fields)
    header.stored_size = take_u32(&fields)
    return not fields.overran and not fields.left


@cython.final
cdef class Frames:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, Log log not None, compressor):
        self.log = log
        self.compressor = compressor

    cdef uint64_t write(self, Header* header, const uint8_t* body, size_t size) except? 0:
        cdef uint8_t record[HEADER_SIZE]
        cdef bytes packed
        header.raw_size = size
        if self.untried >= size:
            self.untried -= size
        elif self.compressor is not None:
            packed = self._compress(body, size)
            if <size_t>len(packed) < size:
                body, size = data_of(packed), len(packed)
        header.stored_size = size
        pack_header(header, record)
        return self.log.append(record, HEADER_SIZE, body, size)

    cdef bytes _compress(self, const uint8_t* body, size_t size):
        # A copy: a traceback could keep a view of `body` alive after it is freed.
        cdef bytes packed = self.compressor.compress(PyBytes_FromStringAndSize(<char*>body, size))
        if <size_t>len(packed) < size - size // POOR_SAVING:
            self.untried = self.pause = 0
        else:
            self.untried = self.pause
            self.pause = min(self.pause + self.pause // 2 + size // 2, <size_t>MAX_UNTRIED)
        return packed

    cdef uint64_t write_item(self, Header* header, const uint8_t* item, size_t size) except? 0:
        cdef uint64_t start = self.log.end, end = start
        cdef size_t piece = RAW_PIECE, done = 0
        header.count, header.item_size = 0, size
        try:
            while end == start or done < size:
                if self.compressor is not None:
                    piece = max(self.untried, <size_t>FRAME_BYTES)
                self.write(header, item + done, min(piece, size - done))
                done += header.raw_size
                end = self.log.end
        except BaseException:
            self.log.release(start, end - start)
            raise
        return start

    # As a shelf for single objects

    def put(self, data):
        cdef Header header = Header(0, 0, 0, 0, 0, 0, 0)
        cdef Py_buffer view
        PyObject_GetBuffer(data, &view, PyBUF_SIMPLE)
        try:
            return self.write_item(&header, <uint8_t*>view.buf, view.len), self.log.end
        finally:
            PyBuffer_Release(&view)

    def get(self, tuple place not None):
        cdef uint64_t offset = place[0]
        cdef Header header
        self.read_header(offset, &header)
        return self.read_item(&offset, header)

    def discard(self, tuple place not None):
        self.log.release(place[0], place[1] - place[0])

    # Reading

    cdef int read_header(self, uint64_t offset, Header* header) except -1:
        cdef uint8_t record[HEADER_SIZE]
        cdef Cursor cursor = cursor_over(record, HEADER_SIZE)
        self.log.read(offset, record, HEADER_SIZE)
        if not take_header(&cursor, header):
            raise self.log.file.damaged(f"the frame header at offset {offset} fails its checksum")
        return 0

    cdef int read_body(self, uint64_t offset, const Header* header, uint8_t* target) except -1:
        cdef Ahead ahead
        cdef size_t start = 0
        if header.stored_size == header.raw_size:
            return self.log.read_record(offset + HEADER_SIZE, target, header.raw_size)
        body = self.load(offset, header, offset + frame_size(header), &start, &ahead)
        memcpy(target, data_of(body) + start, header.raw_size)
        return 0

    cdef bytes load(self, uint64_t offset, const Header* header, uint64_t stop,
                    size_t* start, Ahead* ahead):
        cdef size_t size = <size_t>header.stored_size + RECORD_OVERHEAD
        if offset + frame_size(header) < stop:
            size += HEADER_SIZE
        cdef bytes stored = PyBytes_FromStringAndSize(NULL, size)
        self.log.read(offset + HEADER_SIZE, data_of(stored), size)

        cdef Cursor cursor = cursor_over(data_of(stored), size)
        cdef Cursor body = take_record(&cursor)
        if body.overran or body.left != header.stored_size:
            raise self.log.file.damaged(f"the frame at offset {offset} fails its checksum")
        ahead.valid = take_header(&cursor, &ahead.header)
        start[0] = LENGTH_SIZE
        if header.stored_size == header.raw_size:
            return stored

        start[0] = 0
        packed = memoryview(stored)[LENGTH_SIZE:LENGTH_SIZE + header.stored_size]
        cdef bytes raw = self.compressor.decompress(packed, header.raw_size)
        if <size_t>len(raw) != header.raw_size:
            raise self.log.file.damaged(f"the frame at offset {offset} has the wrong size")
        return raw

    cdef bytes read_item(self, uint64_t* offset, Header header):
        cdef uint64_t at = offset[0], size = header.item_size, done = 0
        cdef bytes item = self.log.take_coming(at + HEADER_SIZE)
        if item is not None:
            offset[0] += frame_size(&header)
            return item
        item = PyBytes_FromStringAndSize(NULL, addressable(size))
        while True:
            if header.item_size != size or header.raw_size > size - done:
                raise self.log.file.damaged(f"the frame at offset {at} is out of place")
            self.read_body(at, &header, data_of(item) + done)
            done += header.raw_size
            at += frame_size(&header)
            if done == size:
                offset[0] = at
                return item
            self.read_header(at, &header)

    cdef bint read_item_ahead(self, uint64_t offset, const Header* header) noexcept:
        return (
            header.item_size == header.raw_size == header.stored_size
            and self.log.read_ahead(offset + HEADER_SIZE, header.raw_size)
        )
