from libc.stdint cimport uint8_t, uint64_t

from ..base.sizes cimport narrow
from .sortrecord cimport Layout, Record, varying_record_at


cdef struct Table:  # records to be sorted, through 64-bit entries: a key prefix, then an offset
    Layout layout
    const uint8_t* records
    uint64_t offset_mask


cdef inline const uint8_t* address_of(const Table* table, uint64_t entry) noexcept nogil:
    return table.records + narrow(entry & table.offset_mask)


cdef inline void record_of(const Table* table, uint64_t entry, Record* record) noexcept nogil:
    cdef const uint8_t* start = address_of(table, entry)
    cdef size_t size = table.layout.record_size
    if size:
        record.start = record.key = start
        record.size = record.key_size = size
        record.value, record.value_size = NULL, 0
    else:
        record[0] = varying_record_at(start)
