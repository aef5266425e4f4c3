"""Radix sort on key prefixes, on two threads and without the GIL.

An entry carries a few bytes of its key, taken from past what all keys of its group share, so most
of the work never touches a record. Entries that tie form a new group. Offsets ascend in every
group and each step is stable, so equal keys keep their order.

Only parts of at most half a group are sorted by recursion, and the counters are on the heap, so
the stack takes a few KiB whatever the keys.
"""

from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ..base.atomics cimport add_to, load_acquire, store_release
from ..base.bits cimport leading_zeros, prefetch
from ..base.helper cimport Job, cancel, has_helper, is_done, post
from ..base.process cimport check_signals, is_main_thread
from ..base.sizes cimport narrow
from ..base.syscalls cimport reallocate
from .sortentry cimport Table, address_of, record_of
from .passes cimport AHEAD, TWO_THREADS, Group, Worker, deal_into_buckets, is_shared, load_prefixes
from .sortrecord cimport Layout, Record, are_same, compare_keys, first_difference

cdef enum:
    FEW_KEYS = 8         # compared outright
    FEW_PREFIXES = 40    # sorted by insertion
    MAX_ROUNDS = 24      # of new prefixes; it bounds the time for keys like a, aa, aaa
    JOB_WORK = 1 << 20   # entries that the helper handles before others may have it
    JOB_BUCKET = 1 << 18  # a larger bucket is split again before the helper gets any of it
    FINE_BUCKETS = 8192  # the most whose counters still fit in the first-level cache
    FINE_COUNT = 32768   # the most entries that so many are tried on
    SIGNAL_WORK = 1 << 23  # entries handled between looks for a signal, which need the GIL


cdef inline Group part_of(const Group* group, size_t start, size_t stop,
                          bint is_tied) noexcept nogil:
    return Group(
        group.table, group.entries + start, group.scratch + start, stop - start, group.depth,
        group.rounds, is_tied, group.may_split and is_most_of(group, stop - start), group.worker,
        0, 0,
    )


cdef inline bint is_most_of(const Group* group, size_t count) noexcept nogil:
    return 2 * count > group.count


cdef Table list_entries(const Layout* layout, const uint8_t* records, size_t size,
                        uint64_t* entries) noexcept nogil:
    cdef Table table
    cdef Record record
    cdef size_t offset = 0
    table.layout, table.records = layout[0], records
    table.offset_mask = UINT64_MAX >> leading_zeros(size | 1)
    while offset < size:
        record_of(&table, offset, &record)
        entries[0] = offset
        entries += 1
        offset += record.size
    return table


cdef size_t workspace_size(size_t count) noexcept nogil:
    cdef size_t levels = 64 - leading_zeros(count | 1)
    return FINE_BUCKETS * sizeof(uint16_t) + 256 * levels * sizeof(uint64_t)


cdef inline Worker worker_in(void* workspace, int* is_stopped) noexcept nogil:
    cdef uint16_t* counters = <uint16_t*>workspace
    return Worker(counters, <size_t*>(counters + <size_t>FINE_BUCKETS), False, 0, is_stopped, NULL)


cdef int sort_entries(const Table* table, uint64_t* entries, uint64_t* scratch,
                      size_t count) except -1:
    cdef size_t each = workspace_size(count)
    cdef char* memory = <char*>reallocate(NULL, 2 * each)
    cdef int is_stopped = False
    cdef Worker caller = worker_in(memory, &is_stopped)
    cdef Worker partner = worker_in(memory + each, &is_stopped)
    caller.is_main = is_main_thread()
    if count >= TWO_THREADS and has_helper():
        caller.partner = &partner
    with nogil:
        sort_group(Group(table, entries, scratch, count, 0, 0, True, True, &caller, 0, 0))
    free(memory)
    return -is_stopped


cdef void sort_quietly(const Table* table, uint64_t* entries, uint64_t* scratch, size_t count,
                       void* workspace) noexcept nogil:
    cdef int is_stopped = False
    cdef Worker worker = worker_in(workspace, &is_stopped)
    sort_group(Group(table, entries, scratch, count, 0, 0, True, False, &worker, 0, 0))


cdef extern from *:
    """
    #define is_interrupted(check) ((check)() < 0)
    """
    # Leaves the exception pending, for sort_entries to return with.
    bint is_interrupted(int (*check)() except -1)


cdef bint may_go_on(const Group* group) noexcept nogil:
    cdef Worker* worker = group.worker
    worker.work += group.count
    if load_acquire(worker.is_stopped):
        return False
    if worker.work > SIGNAL_WORK and worker.is_main:
        worker.work = 0
        with gil:
            store_release(worker.is_stopped, is_interrupted(check_signals))
    return True


cdef void sort_group(Group group) noexcept nogil:
    """Each turn leaves at most one part unsorted: one that is most of the group."""
    while group.count > 1 and may_go_on(&group):
        if not group.is_tied:
            group = sort_prefixes(&group)
            continue
        if group.count > FEW_KEYS and group.rounds < MAX_ROUNDS:
            if not skip_shared_bytes(&group):
                return
            group.rounds += 1
            # If they are all equal, the keys differ only in how many zero bytes they have here.
            group.is_tied = not load_prefixes(&group)
        if group.is_tied:
            merge_sort(&group)
            return


cdef bint skip_shared_bytes(Group* group) noexcept nogil:
    """Deepen the group as far as its keys agree, and return whether any of them differ."""
    cdef Table table = group.table[0]
    cdef Record first, other
    record_of(&table, group.entries[0], &first)
    cdef size_t shared = first.key_size, index
    cdef bint differ = False
    for index in range(1, group.count):
        prefetch(address_of(&table, group.entries[min(index + AHEAD, group.count - 1)]))
        record_of(&table, group.entries[index], &other)
        shared = first_difference(&first, &other, group.depth, shared)
        differ |= shared < max(first.key_size, other.key_size)
        if differ and shared == group.depth:
            break
    group.depth = shared
    return differ


cdef Group sort_prefixes(Group* group) noexcept nogil:
    """Deal the entries into buckets of equal width, and sort the buckets."""
    if group.low ^ group.high <= group.table.offset_mask:
        return part_of(group, 0, group.count, is_tied=True)
    if group.count <= FEW_PREFIXES:
        insertion_sort(group.entries, group.entries, group.count)
        return sort_ties(group)
    group.low &= ~group.table.offset_mask  # so that no bucket's edge parts a tie
    if group.count <= FINE_COUNT and sort_if_spread(group, group.low, group.high):
        return sort_ties(group)

    deal_into_buckets(group)
    return sort_buckets(group, group.worker.ends)


cdef bint sort_if_spread(const Group* group, uint64_t low, uint64_t high) noexcept nogil:
    """With about a bucket for each entry, one deal leaves insertion almost nothing to do."""
    cdef uint64_t* entries = group.entries
    cdef uint64_t* dealt = group.scratch
    cdef size_t index, count = group.count, buckets = min(2 * count, <size_t>FINE_BUCKETS)
    cdef int shift = max(40 - leading_zeros(high - low), 0)
    cdef uint64_t entry, scale = (<uint64_t>buckets << 40) // ((high - low >> shift) + 1)
    cdef uint16_t* starts = group.worker.counters
    cdef uint16_t size, total = 0
    memset(starts, 0, buckets * sizeof(uint16_t))
    for entry in entries[:count]:
        starts[narrow((entry - low >> shift) * scale >> 40)] += 1
    for index in range(buckets):
        size = starts[index]
        if size > FEW_PREFIXES:
            return False
        starts[index] = total
        total += size
    for entry in entries[:count]:
        index = narrow((entry - low >> shift) * scale >> 40)
        dealt[starts[index]] = entry
        starts[index] += 1
    insertion_sort(dealt, entries, count)
    return True


cdef struct Buckets:  # whose entries are in the group's scratch space until they are claimed
    Job job
    const Group* group
    const size_t* ends
    size_t most    # a larger bucket is passed over
    uint64_t next  # claimed atomically, by either thread


cdef Group sort_buckets(const Group* group, const size_t* ends) noexcept nogil:
    """Leaves unsorted the one that is most of the group, if any is."""
    cdef Worker* worker = group.worker
    cdef Buckets buckets = Buckets(
        Job(help_with_buckets, NULL, 0), group, ends, group.count // 2, 0
    )
    cdef Group bucket, rest = part_of(group, 0, 0, is_tied=False)
    cdef int number
    worker.ends += 256
    if is_shared(group):
        buckets.most = min(buckets.most, <size_t>JOB_BUCKET)
        post(&buckets.job)
        while sort_next_bucket(&buckets, worker):
            if is_done(&buckets.job) and add_to(&buckets.next, 0) < 256:
                post(&buckets.job)
        cancel(&buckets.job)
    for number in range(256):
        bucket = bucket_of(group, ends, number)
        if bucket.count and (bucket.count > buckets.most or not is_shared(group)):
            claim(&bucket)
            bucket.may_split = is_shared(group)
            if is_most_of(group, bucket.count):
                rest = bucket
            else:
                sort_group(bucket)
    worker.ends -= 256
    return rest


cdef inline Group bucket_of(const Group* group, const size_t* ends, int number) noexcept nogil:
    return part_of(group, ends[number - 1] if number else 0, ends[number], is_tied=False)


cdef void claim(Group* bucket) noexcept nogil:
    cdef uint64_t* entries = bucket.entries
    cdef uint64_t entry, low = UINT64_MAX, high = 0
    for entry in bucket.scratch[:bucket.count]:
        entries[0], low, high = entry, min(low, entry), max(high, entry)
        entries += 1
    bucket.low, bucket.high = low, high


cdef void help_with_buckets(Job* job) noexcept nogil:
    cdef Worker* worker = (<Buckets*>job).group.worker.partner
    worker.work = 0
    while worker.work < JOB_WORK and sort_next_bucket(<Buckets*>job, worker):
        pass


cdef bint sort_next_bucket(Buckets* buckets, Worker* worker) noexcept nogil:
    """Returns False if all were claimed."""
    cdef uint64_t number = add_to(&buckets.next, 1) - 1
    if number >= 256:
        return False
    cdef Group bucket = bucket_of(buckets.group, buckets.ends, <int>number)
    if bucket.count <= buckets.most:
        claim(&bucket)
        bucket.worker = worker
        sort_group(bucket)
    return True


cdef Group sort_ties(const Group* group) noexcept nogil:
    cdef Table table = group.table[0]
    cdef uint64_t* entries = group.entries
    cdef size_t start, stop, count = group.count, first = count
    cdef Group rest = part_of(group, 0, 0, is_tied=True)
    for stop in range(1, count):  # so that the cache misses overlap
        if entries[stop] ^ entries[stop - 1] <= table.offset_mask:
            prefetch(address_of(&table, entries[stop - 1]))
            prefetch(address_of(&table, entries[stop]))
            first = min(first, stop - 1)
    start = first
    while start < count:
        stop = start + 1
        while stop < count and entries[stop] ^ entries[start] <= table.offset_mask:
            stop += 1
        if stop - start == 2:
            if is_out_of_order(&table, group, entries + start):
                entries[start], entries[start + 1] = entries[start + 1], entries[start]
        elif is_most_of(group, stop - start):
            rest = part_of(group, start, stop, is_tied=True)
        elif stop - start > 2:
            sort_group(part_of(group, start, stop, is_tied=True))
        start = stop
    return rest


cdef inline void insertion_sort(const uint64_t* source, uint64_t* entries,
                                size_t count) noexcept nogil:
    """The two largest so far stay in registers, so a move of up to two places takes no branch."""
    cdef uint64_t entry, second = min(source[0], source[1]), largest = max(source[0], source[1])
    cdef size_t index, at
    for index in range(2, count):
        entry, at = source[index], index - 2
        entry, largest = min(entry, largest), max(entry, largest)
        entry, second = min(entry, second), max(entry, second)
        while at and entries[at - 1] > entry:
            entries[at] = entries[at - 1]
            at -= 1
        entries[at] = entry
    entries[count - 2], entries[count - 1] = second, largest


cdef inline bint is_out_of_order(const Table* table, const Group* group,
                                 const uint64_t* pair) noexcept nogil:
    cdef size_t size = table.layout.record_size
    if size and are_same(address_of(table, pair[0]), address_of(table, pair[1]), size):
        return False  # which most ties of ids are
    return is_before(group, pair[1], pair[0])


cdef inline bint is_before(const Group* group, uint64_t a, uint64_t b) noexcept nogil:
    cdef Record first, second
    record_of(group.table, a, &first)
    record_of(group.table, b, &second)
    return compare_keys(&group.table.layout, &first, &second, group.depth) < 0


cdef void merge_sort(const Group* group) noexcept nogil:
    cdef size_t middle = group.count // 2, left = 0, right = middle, at = 0
    cdef uint64_t* entries = group.entries
    cdef Group half
    if not middle or not may_go_on(group):
        return
    if group.count > 2:
        half = part_of(group, 0, middle, True)
        merge_sort(&half)
        half = part_of(group, middle, group.count, True)
        merge_sort(&half)
    if not is_before(group, entries[middle], entries[middle - 1]):
        return
    memcpy(group.scratch, entries, middle * sizeof(uint64_t))
    while left < middle:
        if right < group.count and is_before(group, entries[right], group.scratch[left]):
            entries[at] = entries[right]
            right += 1
        else:
            entries[at] = group.scratch[left]
            left += 1
        at += 1
