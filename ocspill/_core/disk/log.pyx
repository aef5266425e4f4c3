"""An append-only stream of bytes with 64-bit offsets, stored in reusable blocks.

Offsets only grow. A table says which slot of the file holds each block of the stream, and how
much of the block is still live; a block with nothing live gives its slot back.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove

from ..base.bits cimport leading_zeros, load_le32, store_le32
from ..base.helper cimport cancel, finish, has_helper
from ..base.record cimport (
    CHECKSUM_SIZE, LENGTH_SIZE, RECORD_OVERHEAD, check_payload_size, extend_crc,
    extend_crc_politely,
)
from ..base.sizes cimport narrow
from .spillfile cimport PAGE_SIZE, SpillFile
from ..base.syscalls cimport prefer_long_reads, reallocate
from .btree cimport BTree
from .page cimport Entry
from .scouting cimport is_due, note_long_read, step_on
from .tandem cimport (
    TANDEM_BYTES, Reading, finish_reading, post_checksum, start_reading, stop_reading,
)

cdef enum:
    FIRST_STAGING = 1 << 20     # a small spill never needs a file
    STEADY_STAGING = 256 << 10  # stays in the CPU's cache between writes
    READ_PIECE = 256 << 10      # the same, between a read and its checksum
    LONG_RECORD = 512 << 10
    TANDEM_AFTER = 8 << 20      # a shorter log is not worth a thread

cdef uint64_t NO_SLOT = UINT32_MAX


cdef inline uint64_t slot_of(uint64_t entry) noexcept:
    return entry >> 32


cdef inline uint64_t with_slot(uint64_t entry, uint64_t slot) noexcept:
    return slot << 32 | <uint32_t>entry


cdef inline uint32_t crc_of_length(size_t size) noexcept:
    cdef uint8_t length[LENGTH_SIZE]
    store_le32(length, size)
    return extend_crc(0, length, LENGTH_SIZE)


@cython.final
@cython.no_gc_clear
cdef class Log:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, SpillFile file not None):
        self.file = file
        self.blocks = BTree()
        if file.fd < 0:  # an open file has chosen already
            file.grows_in_advance = True
        cdef uint64_t share = max(file.max_bytes // 8 & ~(file.block_size - 1), file.block_size)
        self.staging_size = narrow(min(share, <uint64_t>FIRST_STAGING))
        self.steady_size = narrow(min(share, <uint64_t>STEADY_STAGING))

    def __dealloc__(self):
        stop_reading(&self.reading)
        free(self.staging)

    cpdef close(self, bint keep_contents=False):
        self.drop_coming()
        self.blocks.clear()
        free(self.staging)
        self.staging = NULL
        self.live = 0
        self.file.close(keep_contents)

    # The block table, which is in memory and so cannot fail

    cdef inline uint64_t _entry(self, uint64_t block) noexcept:
        cdef uint64_t entry = NO_SLOT << 32
        self.blocks.get(block, &entry)
        return entry

    cdef void _update(self, uint64_t block, uint64_t entry) noexcept:
        """Replace the entry that `_entry` has just found."""
        if <uint32_t>entry:
            self.blocks.value_for(block)[0] = entry
            return
        if slot_of(entry) != NO_SLOT:
            self.file.free_slot(slot_of(entry))
        self.file.claimed -= 1
        self.blocks.pop(block, &entry)

    cdef uint64_t extent(self, uint64_t offset, uint64_t size, uint64_t* position) noexcept:
        cdef uint64_t block = offset >> self.file.block_shift
        cdef uint64_t within = offset & (self.file.block_size - 1)
        cdef uint64_t slot = slot_of(self._entry(block))
        if slot == NO_SLOT:
            return 0
        position[0] = (slot << self.file.block_shift) + within
        cdef uint64_t together = self.file.block_size - within
        while together < size:
            block += 1
            slot += 1
            if slot_of(self._entry(block)) != slot:
                break
            together += self.file.block_size
        return min(together, size)

    cdef uint64_t locate(self, uint64_t offset, uint64_t size, int* fd,
                         uint64_t* position) noexcept:
        if offset >= self.staged_from:
            return 0
        size = self.extent(offset, min(size, self.staged_from - offset), position)
        return self.file.locate(position[0], size, fd, position) if size else 0

    cdef uint64_t waste(self) noexcept:
        return (self.blocks.count << self.file.block_shift) - self.live

    cdef void pin(self, uint64_t block) noexcept:
        self._update(block, self._entry(block) + 1)

    cdef void unpin(self, uint64_t block) noexcept:
        self._update(block, self._entry(block) - 1)
        self.file.tidy()

    cdef void release(self, uint64_t offset, uint64_t size) noexcept:
        cdef uint64_t block, part, stop = offset + size
        while offset < stop:
            block = offset >> self.file.block_shift
            part = min(stop, (block + 1) << self.file.block_shift) - offset
            self._update(block, self._entry(block) - part)
            offset += part
        self.live -= size
        self.file.tidy()

    cdef int take_back(self, uint64_t offset, uint64_t size) except -1:
        cdef uint8_t page[PAGE_SIZE]
        cdef uint64_t start = offset - offset % PAGE_SIZE
        if offset < self.staged_from:
            self.read(start, page, narrow(offset - start))
            if not self.staging:
                self.staging = <uint8_t*>reallocate(NULL, self.staging_size)
            memcpy(self.staging, page, narrow(offset - start))
            self.staged_from = self.written_to = start
        self.end, self.written_to = offset, min(self.written_to, offset)
        self.release(offset, size)
        return 0

    cdef void clear(self) noexcept:
        cdef Entry block = Entry(0, 0)
        while self.blocks.scan(0, True, &block, 1):
            self._update(block.key, slot_of(block.value) << 32)
        self.live = self.end = self.staged_from = self.written_to = 0
        free(self.staging)
        self.staging = NULL
        self.file.tidy()

    # Writing

    cdef uint64_t append(self, const uint8_t* prefix, size_t prefix_size,
                         const uint8_t* payload, size_t size) except? 0:
        cdef uint8_t length[LENGTH_SIZE]
        cdef uint8_t checksum[CHECKSUM_SIZE]
        cdef uint64_t start = self.end, total = prefix_size + size + RECORD_OVERHEAD
        check_payload_size(size)
        self._admit(total)
        store_le32(length, size)
        cdef uint32_t crc = extend_crc(0, length, LENGTH_SIZE)
        cdef bint in_tandem = self._suits_tandem(size)
        if in_tandem:
            post_checksum(&self.checksum, crc, payload, size)
        else:
            crc = extend_crc_politely(crc, payload, size)
        try:
            self._put(prefix, prefix_size)
            self._put(length, LENGTH_SIZE)
            self._put(payload, size)
            if in_tandem:
                with nogil:
                    finish(&self.checksum.job)
                crc = self.checksum.crc
            store_le32(checksum, crc)
            self._put(checksum, CHECKSUM_SIZE)
        except BaseException:
            with nogil:
                cancel(&self.checksum.job)
            self.release(start, total)
            if start >= self.written_to:
                self.end = start
            raise
        self.unwritten += 1
        return start

    cdef inline bint _suits_tandem(self, size_t size) noexcept:
        return size >= TANDEM_BYTES and self.end >= TANDEM_AFTER and has_helper()

    cdef int _admit(self, uint64_t size) except -1:
        """Count the next `size` bytes as live, within the file's cap."""
        cdef int shift = self.file.block_shift
        cdef uint64_t offset = self.end, stop = self.end + size, part
        cdef uint64_t block = offset >> shift
        cdef uint64_t unclaimed = ((stop - 1) >> shift) - block + (not <uint32_t>self._entry(block))
        cdef uint64_t* entry
        self.file.claim(unclaimed)
        try:
            while offset < stop:
                block = offset >> shift
                part = min(stop, (block + 1) << shift) - offset
                entry = self.blocks.emplace(block)
                if not entry[0]:
                    entry[0] = NO_SLOT << 32
                    unclaimed -= 1
                entry[0] += part
                self.live += part
                offset += part
        except MemoryError:
            self.file.claimed -= unclaimed
            self.release(self.end, offset - self.end)
            raise
        return 0

    cdef int _put(self, const uint8_t* data, size_t size) except -1:
        cdef size_t staged, part, mask = narrow(min(self.file.block_size, self.staging_size)) - 1
        while size:
            staged = narrow(self.end - self.staged_from)
            part = self.staging_size - staged
            if size >= self.staging_size:
                # Fill the open block only: whole blocks can go straight from the caller's memory.
                part = -staged & mask
            if part:
                if not self.staging:
                    self.staging = <uint8_t*>reallocate(NULL, self.staging_size)
                part = min(part, size)
                memcpy(self.staging + staged, data, part)
            elif staged:
                self._flush()
            else:
                part = size & ~mask
                self._write(self.end, data, part)
                self.staged_from = self.written_to = self.end + part
            self.end += part
            data += part
            size -= part
        return 0

    cdef int _flush(self) except -1:
        """Empty the staging buffer, which ends on a page boundary."""
        self.write_through(self.end)
        self.staged_from = self.end
        if self.file.fd >= 0:
            self.skip_first_staging()
        return 0

    cdef void skip_first_staging(self) noexcept:
        if self.staging_size > self.steady_size and self.staged_from == self.end:
            free(self.staging)
            self.staging = NULL
            self.staging_size = self.steady_size

    cdef int resize_staging(self, uint64_t size) except -1:
        cdef uint64_t start = self.end - self.end % PAGE_SIZE
        size = min(size, <uint64_t>STEADY_STAGING, self.file.max_bytes // 8) | PAGE_SIZE
        size = <uint64_t>1 << 63 - leading_zeros(size)
        if self.end - self.staged_from > size:
            self.write_through(self.end)
            memmove(
                self.staging, self.staging + (start - self.staged_from), narrow(self.end - start)
            )
            self.staged_from = start
        if self.staging and size != self.staging_size:
            self.staging = <uint8_t*>reallocate(self.staging, size)
        self.staging_size = self.steady_size = narrow(size)
        return 0

    cdef int write_through(self, uint64_t offset) except -1:
        """Make sure that the live bytes below `offset` are in the file."""
        if offset > self.written_to:
            self._write(
                self.written_to,
                self.staging + (self.written_to - self.staged_from),
                self.end - self.written_to,
            )
            self.written_to = self.end
        return 0

    cdef int _write(self, uint64_t offset, const uint8_t* data, uint64_t size) except -1:
        cdef int shift = self.file.block_shift
        cdef uint64_t block, entry, part, position = 0, done = 0
        cdef uint64_t last = (offset + size - 1) >> shift
        cdef bint in_bulk = self.unwritten <= size // PAGE_SIZE  # a large record is a large read
        # A first block that is partly written already must keep its slot if this write fails.
        cdef uint64_t first = (offset >> shift) + (self.extent(offset, 1, &position) != 0)
        try:
            for block in range(first, last + 1):
                entry = self._entry(block)
                if <uint32_t>entry:
                    self._update(block, with_slot(entry, self.file.take_slot()))
            while done < size:
                part = self.extent(offset + done, size - done, &position)
                if part:
                    self.file.write(position, data + done, narrow(part), in_bulk)
                    done += part
                else:  # released while it was staged
                    done = ((((offset + done) >> shift) + 1) << shift) - offset
        except BaseException:
            # The next try may find better slots: ones that the disk has room for.
            for block in range(first, last + 1):
                entry = self._entry(block)
                if slot_of(entry) != NO_SLOT:
                    self.file.free_slot(slot_of(entry))
                    self._update(block, with_slot(entry, NO_SLOT))
            self.file.tidy()
            raise
        self.unwritten = 0
        return 0

    # Reading

    cdef int read(self, uint64_t offset, uint8_t* target, size_t size) except -1:
        cdef uint64_t position = 0
        cdef size_t part
        if offset > self.end or size > self.end - offset:
            raise self.file.damaged(f"{size} bytes at offset {offset} were never written")
        while size and offset < self.staged_from:
            part = narrow(self.extent(offset, min(size, self.staged_from - offset), &position))
            if not part:
                raise self.file.damaged(f"offset {offset} was released")
            self.file.read(position, target, part)
            offset += part
            target += part
            size -= part
        if size:
            memcpy(target, self.staging + (offset - self.staged_from), size)
        return 0

    cdef int read_record(self, uint64_t offset, uint8_t* payload, size_t size) except -1:
        cdef uint8_t whole[4096]
        cdef uint32_t crc
        if size + RECORD_OVERHEAD > sizeof(whole):
            if size >= LONG_RECORD and not self.has_long_reads:
                self._announce_long_reads(offset)
            return self._finish_record(offset, payload, size, 0, crc_of_length(size))
        self.read(offset, whole, size + RECORD_OVERHEAD)  # a copy is cheaper than two more calls
        memcpy(payload, whole + LENGTH_SIZE, size)
        crc = extend_crc(0, whole, LENGTH_SIZE + size)
        if load_le32(whole) != size or load_le32(whole + LENGTH_SIZE + size) != crc:
            raise self._damaged_record(offset)
        return 0

    cdef int _finish_record(self, uint64_t offset, uint8_t* payload, size_t size, size_t done,
                            uint32_t crc) except -1:
        """`crc` covers the length and the first `done` bytes."""
        cdef uint8_t length[LENGTH_SIZE]
        cdef uint8_t checksum[CHECKSUM_SIZE]
        self.read(offset, length, LENGTH_SIZE)
        while done < size:
            done += self._read_piece(offset + LENGTH_SIZE + done, payload + done, size - done, &crc)
        self.read(offset + LENGTH_SIZE + size, checksum, CHECKSUM_SIZE)
        if load_le32(length) != size or load_le32(checksum) != crc:
            raise self._damaged_record(offset)
        if size >= LONG_RECORD:
            self._scout_beyond(offset, size)
        return 0

    cdef object _damaged_record(self, uint64_t offset):
        return self.file.damaged(f"the record at offset {offset} fails its checksum")

    cdef void _announce_long_reads(self, uint64_t offset) noexcept:
        """The kernel reads ahead by the size of a read, and sees only the pieces of ours."""
        cdef uint64_t position = 0
        cdef int fd = -1
        if self.locate(offset, 1, &fd, &position):
            self.has_long_reads = True
            with nogil:
                prefer_long_reads(fd)

    cdef void _scout_beyond(self, uint64_t offset, size_t size) noexcept:
        cdef uint64_t position = 0
        note_long_read(&self.scout, offset, size)
        # A hole that is being punched would hold up the request, and so the reader.
        while is_due(&self.scout) and not self.file.is_punching():
            step_on(
                &self.scout,
                self.extent(self.scout.next, 1, &position) and self.file.start_fetching(position),
            )

    cdef size_t _tandem_extent(self, uint64_t offset, size_t size, int* fd,
                               uint64_t* position) noexcept:
        """As `locate`, but 0 unless the helper thread should share the reading."""
        if self.file.is_encrypted or not self._suits_tandem(size):
            return 0
        size = narrow(self.locate(offset, size, fd, position))
        return size if size >= TANDEM_BYTES else 0

    cdef size_t _read_piece(self, uint64_t offset, uint8_t* target, size_t size,
                            uint32_t* crc) except 0:
        """Read the first of `size` bytes, extend the CRC over them, and return how many."""
        cdef uint64_t position = 0
        cdef int fd = -1
        cdef size_t part = self._tandem_extent(offset, size, &fd, &position)
        cdef Reading reading
        cdef Py_ssize_t got
        if part:
            with nogil:
                start_reading(&reading, fd, target, part, position)
                got = finish_reading(&reading, crc)
            self.file.check_read(position, part, got)
        else:
            part = min(size, <size_t>READ_PIECE)
            self.read(offset, target, part)
            crc[0] = extend_crc(crc[0], target, part)
        return part

    # Reading ahead

    cdef bint read_ahead(self, uint64_t offset, size_t size) noexcept:
        cdef uint64_t position = 0
        cdef int fd = -1
        cdef size_t part = self._tandem_extent(offset + LENGTH_SIZE, size, &fd, &position)
        if not part:
            return False
        try:
            self.coming, self.coming_from = PyBytes_FromStringAndSize(NULL, size), offset
        except MemoryError:
            return False
        start_reading(&self.reading, fd, <uint8_t*>PyBytes_AS_STRING(self.coming), part, position)
        return True

    cdef bytes take_coming(self, uint64_t offset):
        cdef Py_ssize_t got
        if self.coming is None or self.coming_from != offset:
            return None
        cdef uint32_t crc = crc_of_length(len(self.coming))
        with nogil:
            got = finish_reading(&self.reading, &crc)
        cdef bytes payload = self.coming
        self.coming = None
        if got != <Py_ssize_t>self.reading.size:
            return None  # the cause may have passed since
        self._finish_record(offset, self.reading.data, len(payload), self.reading.size, crc)
        return payload

    cdef void drop_coming(self) noexcept:
        if self.coming is not None:
            with nogil:
                stop_reading(&self.reading)
            self.coming = None
