from libc.stdint cimport uint16_t, uint64_t

from .sortentry cimport Table

cdef enum:
    TWO_THREADS = 32768  # fewer entries than this take less time than waking a thread
    AHEAD = 16           # records fetched into the cache before their turn


cdef struct Worker:  # what one thread sorts with
    uint16_t* counters  # FINE_BUCKETS of them
    size_t* ends        # 256 for each level of buckets that is still to come
    # Only the main thread looks for signals. Exit would end any other as it asked for the GIL,
    # and take away the stack that its partner reads.
    bint is_main
    size_t work         # since it last looked
    int* is_stopped     # shared; the caller's thread has the exception
    Worker* partner     # for the helper thread; NULL for that itself, or if there is none


cdef struct Group:
    const Table* table
    uint64_t* entries
    uint64_t* scratch
    size_t count
    size_t depth  # leading bytes that all its keys share
    int rounds
    bint is_tied  # its prefixes say no more, so new ones must be loaded
    bint may_split
    Worker* worker
    uint64_t low  # its least and greatest entries, unless it is tied
    uint64_t high


cdef inline bint is_shared(const Group* group) noexcept nogil:
    return group.worker.partner and group.may_split and group.count >= TWO_THREADS


# Gives each entry the bytes of its key from `depth` on. Returns whether any two of them differ.
cdef bint load_prefixes(Group* group) noexcept nogil
# Into 256 buckets of equal width, in the scratch space. The worker's `ends` say where each ends.
cdef void deal_into_buckets(const Group* group) noexcept nogil
