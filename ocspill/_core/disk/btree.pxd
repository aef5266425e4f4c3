from libc.stdint cimport uint32_t, uint64_t

from .page cimport Entry, Page
from .pager cimport Pager


cdef struct Node:
    Page page
    Node* parent        # in memory whenever this node is; NULL for the root
    Node* before        # all nodes in memory form a ring, for the clock
    Node* after
    int children_here   # children in memory; only a node with none can be paged out
    uint32_t shortcut   # the only one of the tree's that may lead here
    bint placed         # page.place is ours in the file
    bint dirty          # differs from the file
    bint recent         # used since the clock's hand last passed


ctypedef int (*ValueVisitor)(uint64_t value, void* context) noexcept


cdef class BTree:
    cdef Pager pager            # None keeps every node in memory
    cdef uint64_t max_nodes     # in memory; one operation may pass it by the tree's height
    cdef uint64_t nodes
    cdef uint64_t shed_above    # for lookups: max_nodes, or more while nothing can be written
    cdef readonly uint64_t count
    cdef int height
    cdef Node* root             # NULL until the first key; the only node that may be empty
    cdef Node* hand             # of the clock
    cdef Node* spares           # linked by `after`, so that a split cannot fail half way
    cdef int spare_count
    cdef Node* finger           # the leaf found last, or NULL; it serves runs of nearby keys
    cdef uint64_t finger_low    # keys that belong in it, both ends included
    cdef uint64_t finger_high
    # By the low bits of a key's group: a leaf in memory that was dense for such a group, or NULL.
    cdef Node** shortcuts
    cdef uint32_t shortcut_count  # 0, or a power of two

    # Does all that can fail in adding `key`. No other call may come between this and value_for.
    cdef int prepare(self, uint64_t key) except -1
    # The value of `key`, added as zero if it is new. Valid until the next call.
    cdef uint64_t* value_for(self, uint64_t key) noexcept
    # Both in one.
    cdef uint64_t* emplace(self, uint64_t key) except NULL

    # The rest never fail for want of disk space, and without a pager they never fail at all.
    cdef bint get(self, uint64_t key, uint64_t* value) except -1
    cdef bint pop(self, uint64_t key, uint64_t* value) except -1
    # Copies out up to `most` entries from `key` on, in that direction; none only at the end.
    cdef int scan(self, uint64_t key, bint upward, Entry* entries, int most) except -1
    cdef void clear(self) noexcept
    # For a member of a pool: pages nodes out down to `size` bytes. Only shrinking can fail.
    cdef int set_memory(self, uint64_t size) except -1

    cdef inline uint64_t memory(self) noexcept:
        return self.nodes * sizeof(Node)

    # Each value in memory, until `visit` gives other than 0. It changes and allocates nothing.
    cdef int visit_values(self, ValueVisitor visit, void* context) noexcept

    cdef Node* _leaf(self, uint64_t key) except NULL
    cdef Node* _descend(self, uint64_t key) except NULL
    cdef Node* _take_shortcut(self, uint64_t key) noexcept
    cdef void _add_shortcut(self, Node* leaf) noexcept
    cdef void _remove_shortcut(self, Node* node) noexcept
    cdef void _free_shortcuts(self) noexcept
    cdef Node* _load(self, Node* parent, int index) except NULL
    cdef int _reserve(self, int nodes) except -1
    cdef Node* _new_node(self) noexcept
    cdef void _drop(self, Node* node) noexcept
    cdef Node* _make_room(self, Node* leaf, uint64_t key) noexcept
    cdef void _add_sibling(self, Node* left, uint64_t separator, Node* right) noexcept
    cdef void _remove_empty(self, Node* node, uint64_t key) noexcept
    cdef int _shed(self, bint must) except -1
    cdef int _write(self, Node* node) except -1
    cdef void _free_nodes(self) noexcept
