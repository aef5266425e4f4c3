"""The radix sort's passes over a group of entries. Each thread takes half of a large group."""

from libc.stdint cimport UINT64_MAX, uint64_t
from libc.string cimport memcpy, memset

from ..base.bits cimport leading_zeros, prefetch
from ..base.helper cimport Job, finish, post
from ..base.sizes cimport narrow
from .sortentry cimport Table, address_of, record_of
from .sortrecord cimport Record, key_prefix


cdef struct Share:  # one thread's part in a pass over a group
    Job job
    const Group* group
    uint64_t* entries
    size_t count
    uint64_t low   # of its entries, once their prefixes are loaded
    uint64_t high
    int shift      # from an entry to its bucket
    size_t* ends   # for each bucket: how many it has for it, and then where the next one goes


cdef void divide(const Group* group, Share* shares) noexcept nogil:
    """Into the caller's share and the helper's, which may be empty."""
    cdef size_t first = group.count // 2 if is_shared(group) else group.count
    cdef int shift = max(
        56 - leading_zeros(group.high - group.low | 1), 64 - leading_zeros(group.table.offset_mask)
    )
    shares[0] = Share(
        Job(NULL, NULL, 0), group, group.entries, first, UINT64_MAX, 0, shift, group.worker.ends
    )
    shares[1] = shares[0]
    shares[1].entries, shares[1].count = group.entries + first, group.count - first
    if shares[1].count:
        shares[1].ends = group.worker.partner.ends


cdef void run_pass(Share* shares, void (*run)(Job* job) noexcept nogil) noexcept nogil:
    if shares[1].count:
        shares[1].job.run = run
        post(&shares[1].job)
    run(&shares[0].job)
    finish(&shares[1].job)


cdef bint load_prefixes(Group* group) noexcept nogil:
    cdef Share shares[2]
    divide(group, shares)
    run_pass(shares, load_share)
    group.low, group.high = min(shares[0].low, shares[1].low), max(shares[0].high, shares[1].high)
    return group.low ^ group.high > group.table.offset_mask


cdef void load_share(Job* job) noexcept nogil:
    cdef Share* share = <Share*>job
    cdef Table table = share.group.table[0]  # copies, which a store to an entry cannot change
    cdef size_t index, count = share.count, depth = share.group.depth
    cdef uint64_t* entries = share.entries
    cdef uint64_t entry, low = UINT64_MAX, high = 0
    cdef Record record
    for index in range(count):
        if index + AHEAD < count:
            prefetch(address_of(&table, entries[index + AHEAD]))
        record_of(&table, entries[index], &record)
        entry = key_prefix(&table.layout, &record, depth) & ~table.offset_mask
        entry |= entries[index] & table.offset_mask
        entries[index], low, high = entry, min(low, entry), max(high, entry)
    share.low, share.high = low, high


cdef void deal_into_buckets(const Group* group) noexcept nogil:
    cdef Share shares[2]
    cdef size_t total = 0
    cdef int number, side
    divide(group, shares)
    run_pass(shares, count_share)
    for number in range(256):
        for side in range(2 if shares[1].count else 1):
            shares[side].ends[number], total = total, total + shares[side].ends[number]
    run_pass(shares, deal_share)
    if shares[1].count:
        memcpy(shares[0].ends, shares[1].ends, 256 * sizeof(size_t))


cdef void count_share(Job* job) noexcept nogil:
    cdef Share* share = <Share*>job
    cdef size_t* ends = share.ends
    cdef uint64_t entry, low = share.group.low
    cdef int shift = share.shift
    memset(ends, 0, 256 * sizeof(size_t))
    for entry in share.entries[:share.count]:
        ends[narrow(entry - low >> shift)] += 1


cdef void deal_share(Job* job) noexcept nogil:
    cdef Share* share = <Share*>job
    cdef size_t* ends = share.ends
    cdef uint64_t* dealt = share.group.scratch
    cdef uint64_t entry, low = share.group.low
    cdef int shift = share.shift
    cdef size_t number, at
    for entry in share.entries[:share.count]:
        number = narrow(entry - low >> shift)
        at = ends[number]
        ends[number], dealt[at] = at + 1, entry
