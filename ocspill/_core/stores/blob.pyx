"""One payload of a declared length: in memory, or in a file with its checksums kept apart."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.object cimport PyObject
from libc.errno cimport EINVAL
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

cimport ocspill._core.base.syscalls as syscalls
from ..base.pooling cimport Member
from ..base.process cimport pace
from ..base.record cimport extend_crc
from ..base.sizes cimport addressable, capped, narrow
from ..disk.spillfile cimport SpillFile
from ..items.objects cimport references
from .region cimport Region

import os
import weakref

from ...errors import RecordSizeError, SpillIOError

cdef enum:
    CHUNK = 64 << 10     # checksums take 64 KiB for each GiB, and a stray read about 20 us
    STAGING = 256 << 10  # stays in the CPU's cache between writes
    POOLED_STAGING = 16 << 10
    SIGNAL_CHUNKS = 64

cdef uint64_t NO_CHUNK = UINT64_MAX


cdef void extend_checksums(uint32_t* checksums, uint64_t offset, const uint8_t* data,
                           size_t size) noexcept nogil:
    cdef uint64_t chunk
    cdef size_t part, within
    while size:
        chunk, within = offset // CHUNK, narrow(offset % CHUNK)
        part = min(size, CHUNK - within)
        checksums[chunk] = extend_crc(checksums[chunk] if within else 0, data, part)
        offset += part
        data += part
        size -= part


cdef class Blob(Member):
    def __cinit__(self):
        self.buffered_chunk = NO_CHUNK

    def __init__(self, SpillFile file not None, uint64_t length, uint64_t budget, bint is_pooled):
        self._file = file
        self._length = length
        self.staging_size = POOLED_STAGING if file.is_shared else STAGING
        if not is_pooled:
            self._place(is_resident=length <= capped(budget))
        self._open()

    def _place_in_pool(self):
        """Right after joining it."""
        with self._guard:
            for _ in range(2):  # to a first request, every other member looks busy
                if self.limit < self._length <= self.ledger.budget:
                    self.ask(self._length)
            self._place(is_resident=self._length <= capped(self.limit))

    cdef int _place(self, bint is_resident) except -1:
        cdef Region region = Region()
        if is_resident:
            region.allocate(self._length)
            self.resident = region
            return 0
        self.buffer = <uint8_t*>syscalls.reallocate(self.buffer, self.staging_size)
        self.buffer_size = self.staging_size
        self.checksums = <uint32_t*>syscalls.reallocate(
            self.checksums, (self._length // CHUNK + 1) * sizeof(uint32_t)
        )
        return self._file.claim(((self._length - 1) >> self._file.block_shift) + 1)

    cdef uint64_t usage(self) noexcept:
        return self.buffer_size if self.resident is None else self._length

    cdef int fit(self) except -1:
        cdef uint64_t written = self._written, claimed = self._file.claimed
        if self.resident is None:
            if self.limit < self.buffer_size and written == self._length:
                free(self.buffer)
                self.buffer, self.buffer_size, self.buffered_chunk = NULL, 0, NO_CHUNK
        elif self.limit < self._length and references(<PyObject*>self.resident) == 1:
            self._place(is_resident=False)  # since no view has it
            self._written = 0
            try:
                if written:
                    self._spill(self.resident.address, narrow(written))
                self.resident = None
            except BaseException:
                self._file.claimed = claimed
                raise
            finally:
                self._written = written
        return 0

    def __dealloc__(self):
        free(self.buffer)
        free(self.checksums)

    cdef int let_go(self) except -1:
        free(self.buffer)
        free(self.checksums)
        self.buffer, self.checksums, self.resident = NULL, NULL, None
        # A forked child may still hold a view that this process has dropped.
        self._file.close(keep_contents=self.mapping is not None and not self._file.is_encrypted)
        return 0

    def _figures(self):
        return {"length": self._length, "received": self._written}

    # Writing

    def write(self, piece):
        """Append a contiguous buffer, all of it or none, and return its size in bytes."""
        cdef Py_buffer view
        cdef size_t size
        PyObject_GetBuffer(piece, &view, PyBUF_SIMPLE)
        size = view.len
        try:
            self._guard.enter()
            try:
                if size > self._length - self._written:
                    raise RecordSizeError(
                        f"{size} more bytes would pass the blob's length of {self._length}, of "
                        f"which {self._written} are written; declare the full length"
                    )
                if not size:
                    return 0
                if self.resident is None:
                    self._spill(<uint8_t*>view.buf, size)
                else:
                    memcpy(self.resident.address + self._written, view.buf, size)
                self._written += size
                return size
            finally:
                self._guard.leave()
        finally:
            PyBuffer_Release(&view)

    cdef int _spill(self, const uint8_t* data, size_t size) except -1:
        cdef uint64_t staged = self._written - self.flushed
        # The last piece is never staged, so that reading needs no free space.
        if staged + size < self.staging_size and self._written + size < self._length:
            memcpy(self.buffer + staged, data, size)
            extend_checksums(self.checksums, self._written, data, size)
            return 0
        self._write_through(data, size)
        with nogil:
            extend_checksums(self.checksums, self._written, data, size)
        return 0

    cdef int _write_through(self, const uint8_t* data, size_t size) except -1:
        """Write whole chunks and stage the rest, so that no chunk is written twice."""
        cdef uint64_t end = self._written + size
        cdef size_t staged = narrow(self._written - self.flushed)
        cdef size_t unit = min(self.staging_size, <size_t>CHUNK)
        cdef size_t head = min(-staged % unit, size)
        cdef size_t tail = 0 if end == self._length else narrow(end % unit)
        while self._file.slots.length << self._file.block_shift < end:
            self._file.take_slot()
        memcpy(self.buffer + staged, data, head)
        try:
            self._file.write(self.flushed, self.buffer, staged + head, True)
            self._file.write(self._written + head, data + head, size - head - tail, True)
        except BaseException:
            self._file.shorten(self.flushed)  # part of a refused piece must not keep the disk full
            raise
        memcpy(self.buffer, data + (size - tail), tail)
        self.flushed = end - tail
        return 0

    # Reading

    cdef int _require_whole(self) except -1:
        if self._written < self._length:
            raise RecordSizeError(
                f"only {self._written} of the blob's {self._length} bytes are written; "
                "write the rest before reading it"
            )
        return 0

    def _check_readable(self):
        with self._guard:
            self._require_whole()

    cdef int copy_out(self, uint64_t offset, uint8_t* target, size_t size) except -1:
        cdef size_t part, turns = 0
        self._require_whole()
        while size:
            pace(&turns, SIGNAL_CHUNKS)
            part = min(size, narrow(CHUNK - offset % CHUNK))
            if self.resident is not None:
                memcpy(target, self.resident.address + offset, part)
            elif part == CHUNK:
                self._load(offset // CHUNK, target)
            else:
                self._buffer_chunk(offset // CHUNK)
                memcpy(target, self.buffer + offset % CHUNK, part)
            offset += part
            target += part
            size -= part
        if self.ledger is not None and self.resident is None:
            self.fit()
        return 0

    cdef int _load(self, uint64_t chunk, uint8_t* target) except -1:
        cdef uint64_t offset = chunk * CHUNK
        cdef size_t size = narrow(min(<uint64_t>CHUNK, self._length - offset))
        self._file.read(offset, target, size)
        if extend_crc(0, target, size) != self.checksums[chunk]:
            memset(target, 0, size)  # it may be the caller's buffer
            raise self._file.damaged(f"the {size} bytes at offset {offset} fail their checksum")
        return 0

    cdef int _buffer_chunk(self, uint64_t chunk) except -1:
        if chunk != self.buffered_chunk:
            self.buffered_chunk = NO_CHUNK
            if self.buffer_size < CHUNK:
                self.ask(CHUNK)
                self.buffer = <uint8_t*>syscalls.reallocate(self.buffer, CHUNK)
                self.buffer_size = CHUNK
            self._load(chunk, self.buffer)
            self.buffered_chunk = chunk
        return 0

    def view(self):
        """A read-only view of the whole payload, without a copy. It stays valid after close().

        Each call checks a spilled payload from end to end, without bringing it into RSS.
        An encrypted file cannot be mapped: its views share one decrypted copy in memory.
        """
        cdef uint64_t chunk
        cdef size_t size, turns = 0
        with self._guard:
            self._require_whole()
            size = addressable(self._length)
            if self.resident is not None:
                return self.resident.view(0, size)
            if self._file.is_encrypted:
                return self._load_whole().view(0, size)
            self.buffered_chunk = NO_CHUNK
            for chunk in range((self._length - 1) // CHUNK + 1):
                pace(&turns, SIGNAL_CHUNKS)
                self._buffer_chunk(chunk)
            return self._map().view(0, size)

    cdef Region _load_whole(self):
        cdef Region region = None if self.mapping is None else self.mapping()
        cdef uint64_t chunk
        cdef size_t turns = 0
        if region is None:
            region = Region()
            region.allocate(self._length)
            for chunk in range((self._length - 1) // CHUNK + 1):
                pace(&turns, SIGNAL_CHUNKS)
                self._load(chunk, region.address + chunk * CHUNK)
            self.mapping = weakref.ref(region)
        return region

    cdef Region _map(self):
        cdef Region region = None if self.mapping is None else self.mapping()
        if region is not None:
            return region
        region = Region()
        cdef size_t size = addressable(self._length)
        cdef int code = region.map(self._file, 0, 0, size, size)
        if code == EINVAL:  # a pool with a small cap has blocks that are smaller than some pages
            return self._load_whole()
        if code:
            raise SpillIOError(
                code,
                f"{self._length} bytes of the spill file in {self._file.directory.path} cannot be "
                f"mapped: {os.strerror(code)}; read the blob through open() instead",
            )
        self.mapping = weakref.ref(region)
        return region
