"""A B+tree from u64 to u64 whose cold nodes are paged out.

A parent refers to a child by its address, or by its place in the file with the low bit set, so
there is no page table to outgrow memory. Nodes are freed when empty rather than merged: keys
leave from the ends, where merging would gain nothing.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from .page cimport (
    BITMAP_WORDS, DENSE, FANOUT, GROUP, INNER, SPARSE, Entry, Page, child_index, convert_leaf,
    count_below, group_boundary_near, group_start, insert_entry, leaf_add, leaf_find, leaf_remove,
    leaf_scan, make_dense, move_entries, remove_entry, values_of,
)
from .pager cimport Pager
from .spillfile cimport SpillFile
from ..base.bits cimport prefetch
from ..base.syscalls cimport reallocate

from ...errors import SpillIOError

cdef enum:
    ON_DISK = 1
    MIN_NODES = 8  # a path from the root, with room to spare
    POOLED_NODES = 3
    MIN_SHORTCUTS = 32  # a tree with fewer nodes is quick to descend
    MAX_SHORTCUTS = 1 << 16


cdef inline Node* node_at(uint64_t reference) noexcept:
    return NULL if reference & ON_DISK else <Node*><uintptr_t>reference


cdef inline void adopt(Node* parent, int index, uint64_t separator, Node* child) noexcept:
    insert_entry(&parent.page, index, separator, <uintptr_t>child)
    child.parent = parent
    parent.children_here += 1
    parent.dirty = True


@cython.final
cdef class BTree:
    """Not locked: the structure that owns it is."""

    def __cinit__(self, SpillFile file=None, uint64_t memory_bytes=0):
        self.max_nodes = UINT64_MAX
        if file is not None:
            self.pager = Pager(file)
            self.max_nodes = max(memory_bytes // sizeof(Node), <uint64_t>MIN_NODES)
        self.shed_above = self.max_nodes

    def __dealloc__(self):
        self._free_nodes()

    @property
    def memory_used(self):
        return self.nodes * sizeof(Node)

    # Lookup

    cdef inline Node* _leaf(self, uint64_t key) except NULL:
        if self.finger and self.finger_low <= key <= self.finger_high:
            return self.finger
        if self.shortcuts and self._take_shortcut(key):
            return self.finger
        if self.nodes > self.shed_above:
            self._shed(must=False)
        return self._descend(key)

    cdef Node* _descend(self, uint64_t key) except NULL:
        cdef Node* node = self.root
        cdef Node* child
        cdef uint64_t low = 0, high = UINT64_MAX
        cdef int index
        while node.page.kind == INNER:
            index = child_index(&node.page, key)
            if index:
                low = node.page.words[index]
            if index + 1 < node.page.count:
                high = node.page.words[index + 1] - 1
            child = node_at(values_of(&node.page)[index])
            node = child if child else self._load(node, index)
            prefetch(&node.page.words[BITMAP_WORDS + key % GROUP])  # where a dense leaf has it
            node.recent = True
        self.finger, self.finger_low, self.finger_high = node, low, high
        if node.page.kind == DENSE and self.nodes >= MIN_SHORTCUTS:
            self._add_shortcut(node)
        return node

    cdef inline Node* _take_shortcut(self, uint64_t key) noexcept:
        """A descent misses the CPU's cache at each level in turn; this misses it once."""
        cdef Node* leaf = self.shortcuts[key // GROUP & self.shortcut_count - 1]
        if not leaf:
            return NULL
        prefetch(&leaf.page.words[BITMAP_WORDS + key % GROUP])
        if leaf.page.kind != DENSE or leaf.page.base != group_start(key):
            return NULL
        leaf.recent = True
        self.finger, self.finger_low = leaf, leaf.page.base
        self.finger_high = max(leaf.page.base + GROUP - 1, key)  # the last group is cut short
        return leaf

    cdef void _add_shortcut(self, Node* leaf) noexcept:
        cdef uint32_t count = max(2 * self.shortcut_count, <uint32_t>MIN_SHORTCUTS)
        if self.shortcut_count < min(self.nodes, <uint64_t>MAX_SHORTCUTS):
            self._free_shortcuts()
            self.shortcuts = <Node**>calloc(count, sizeof(Node*))
            if not self.shortcuts:
                return
            self.shortcut_count = count
        self._remove_shortcut(leaf)
        leaf.shortcut = <uint32_t>(leaf.page.base // GROUP & self.shortcut_count - 1)
        self.shortcuts[leaf.shortcut] = leaf

    cdef inline void _remove_shortcut(self, Node* node) noexcept:
        if node.shortcut < self.shortcut_count and self.shortcuts[node.shortcut] == node:
            self.shortcuts[node.shortcut] = NULL

    cdef void _free_shortcuts(self) noexcept:
        free(self.shortcuts)
        self.shortcuts, self.shortcut_count = NULL, 0

    cdef bint get(self, uint64_t key, uint64_t* value) except -1:
        cdef uint64_t* found = leaf_find(&self._leaf(key).page, key) if self.count else NULL
        if found:
            value[0] = found[0]
        return found != NULL

    cdef int scan(self, uint64_t key, bint upward, Entry* entries, int most) except -1:
        cdef int found = 0
        while self.count:
            found = leaf_scan(&self._leaf(key).page, key, upward, entries, most)
            key = self.finger_high + 1 if upward else self.finger_low - 1
            if found or key == (0 if upward else UINT64_MAX):
                break
        return found

    cdef int visit_values(self, ValueVisitor visit, void* context) noexcept:
        cdef Node* node = self.hand
        cdef Entry entries[GROUP]
        cdef int index, result
        cdef uint64_t _turn
        for _turn in range(self.nodes):
            if node.page.kind != INNER and node.page.count:
                for index in range(leaf_scan(&node.page, 0, True, entries, GROUP)):
                    result = visit(entries[index].value, context)
                    if result:
                        return result
            node = node.after
        return 0

    # Insertion

    cdef inline int prepare(self, uint64_t key) except -1:
        if self.nodes > self.max_nodes:
            self._shed(must=True)
        if not self.root:
            self._reserve(1)
            self.root = self._new_node()
            self.height = 1
        cdef Page* page = &self._leaf(key).page
        if self.spare_count <= self.height and (page.kind != SPARSE or page.count == FANOUT):
            self._reserve(self.height + 1)
        return 0

    cdef inline uint64_t* value_for(self, uint64_t key) noexcept:
        cdef Node* leaf = self.finger
        cdef int before = leaf.page.count
        cdef uint64_t* value = leaf_add(&leaf.page, key)
        leaf.dirty = True
        if value:
            self.count += leaf.page.count - before
            return value
        self.count += 1
        self.finger = NULL
        return leaf_add(&self._make_room(leaf, key).page, key)

    cdef uint64_t* emplace(self, uint64_t key) except NULL:
        self.prepare(key)
        return self.value_for(key)

    cdef Node* _make_room(self, Node* leaf, uint64_t key) noexcept:
        """Convert or split a leaf that cannot take `key`, and return the leaf that can."""
        cdef Page* page = &leaf.page
        if page.kind == DENSE and page.count < FANOUT:
            convert_leaf(page, SPARSE)
            return leaf
        if page.kind == SPARSE and page.words[FANOUT - 1] - group_start(page.words[0]) < GROUP:
            convert_leaf(page, DENSE)
            if group_start(key) == page.base:
                return leaf

        cdef Node* right = self._new_node()
        cdef uint64_t separator
        cdef int index
        if page.kind == SPARSE:
            # Keys that arrive in order leave full leaves behind them.
            index = count_below(page.words, FANOUT, key)
            index = group_boundary_near(page, FANOUT // 2 if 0 < index < FANOUT else index)
            separator = group_start(page.words[index])
            move_entries(page, index, &right.page)
        elif key > page.base:
            separator = page.base + GROUP
            make_dense(&right.page, key)  # a run is likely to go on
        else:
            separator = page.base
            memcpy(right.page.words, page.words, sizeof(page.words))
            right.page.kind, right.page.count, right.page.base = DENSE, page.count, page.base
            make_dense(page, key)
        self._add_sibling(leaf, separator, right)
        return right if key >= separator else leaf

    cdef void _add_sibling(self, Node* left, uint64_t separator, Node* right) noexcept:
        if not left.parent:
            self.root = self._new_node()
            self.root.page.kind = INNER
            self.height += 1
            adopt(self.root, 0, 0, left)

        cdef Node* parent = left.parent
        cdef Node* uncle
        cdef Node* child
        cdef int index
        if parent.page.count == FANOUT:
            uncle = self._new_node()
            move_entries(&parent.page, FANOUT // 2, &uncle.page)
            parent.dirty = True
            for index in range(uncle.page.count):
                child = node_at(values_of(&uncle.page)[index])
                if child:
                    child.parent = uncle
                    uncle.children_here += 1
                    parent.children_here -= 1
            self._add_sibling(parent, uncle.page.words[0], uncle)
            parent = left.parent
        adopt(parent, child_index(&parent.page, separator) + 1, separator, right)

    # Removal

    cdef bint pop(self, uint64_t key, uint64_t* value) except -1:
        if not self.count:
            return False
        cdef Node* leaf = self._leaf(key)
        cdef uint64_t* found = leaf_find(&leaf.page, key)
        if not found:
            return False
        value[0] = found[0]
        leaf_remove(&leaf.page, found)
        leaf.dirty = True
        self.count -= 1
        if not leaf.page.count:
            self._remove_empty(leaf, key)
        return True

    cdef void _remove_empty(self, Node* node, uint64_t key) noexcept:
        cdef Node* parent = node.parent
        if node.placed:
            node.placed = False
            self.pager.free_place(node.page.place)
        if not parent:
            node.page.kind = SPARSE
            self.height = 1
            return
        remove_entry(&parent.page, child_index(&parent.page, key))
        parent.dirty = True
        self._drop(node)
        if not parent.page.count:
            self._remove_empty(parent, key)

    cdef void clear(self) noexcept:
        self._free_nodes()
        if self.pager is not None:
            self.pager.free_all()

    cdef int set_memory(self, uint64_t size) except -1:
        cdef Node* spare
        cdef uint64_t before = 0
        self.max_nodes = self.shed_above = max(size // sizeof(Node), <uint64_t>POOLED_NODES)
        while self.nodes > self.max_nodes and self.nodes != before:
            before = self.nodes
            self._shed(must=True)
        while self.spares:
            spare, self.spares = self.spares, self.spares.after
            free(spare)
        self.spare_count = 0
        if self.shortcut_count > 2 * self.nodes:
            self._free_shortcuts()
        return 0

    # Nodes in memory

    cdef int _reserve(self, int nodes) except -1:
        cdef Node* node
        while self.spare_count < nodes:
            node = <Node*>reallocate(NULL, sizeof(Node))
            node.after = self.spares
            self.spares = node
            self.spare_count += 1
        return 0

    cdef Node* _new_node(self) noexcept:
        """An empty sparse leaf, from the reserve."""
        cdef Node* node = self.spares
        self.spares = node.after
        self.spare_count -= 1
        memset(node, 0, sizeof(Node))
        node.dirty = node.recent = True
        if not self.hand:
            self.hand = node.before = node
        node.after, node.before = self.hand, self.hand.before
        node.before.after = node
        self.hand.before = node
        self.nodes += 1
        return node

    cdef void _drop(self, Node* node) noexcept:
        """Take a node other than the root out of memory."""
        if self.hand == node:
            self.hand = node.after
        if self.finger == node:
            self.finger = NULL
        self._remove_shortcut(node)
        node.before.after = node.after
        node.after.before = node.before
        if node.parent:
            node.parent.children_here -= 1
        self.nodes -= 1
        free(node)

    cdef void _free_nodes(self) noexcept:
        cdef Node* node
        if self.hand:
            self.hand.before.after = self.spares
            self.spares = self.hand
        while self.spares:
            node, self.spares = self.spares, self.spares.after
            free(node)
        self._free_shortcuts()
        self.root = self.hand = self.finger = NULL
        self.nodes = self.count = self.spare_count = self.height = 0

    # Paging

    cdef Node* _load(self, Node* parent, int index) except NULL:
        cdef uint64_t place = values_of(&parent.page)[index] - ON_DISK
        self._reserve(1)
        cdef Node* node = self._new_node()
        try:
            self.pager.load(place, <uint8_t*>&node.page)
            if node.page.place != place:
                raise self.pager.file.damaged(f"offset {place} holds another index page")
        except BaseException:
            self._drop(node)
            raise
        node.parent, node.placed, node.dirty = parent, True, False
        parent.children_here += 1
        values_of(&parent.page)[index] = <uintptr_t>node
        return node

    cdef int _shed(self, bint must) except -1:
        """Page cold nodes out. If none can be written, only a caller that `must` hears of it."""
        cdef Node* node
        cdef uint64_t* reference
        cdef uint64_t steps = 4 * max(self.max_nodes, self.nodes if must else 0)
        failure = None
        while self.nodes > self.max_nodes and steps:
            steps -= 1
            node, self.hand = self.hand, self.hand.after
            if node.recent or node.children_here or not node.parent:
                node.recent = False
                continue
            if node.dirty and failure is None:
                try:
                    self._write(node)
                except SpillIOError as error:
                    failure = error
            if not node.dirty:
                reference = values_of(&node.parent.page)
                while node_at(reference[0]) != node:
                    reference += 1
                reference[0] = node.page.place + ON_DISK
                self._drop(node)
        self.shed_above = self.max_nodes
        if failure is not None:  # do not sweep in vain for every lookup
            self.shed_above = max(self.nodes, self.max_nodes) + self.max_nodes // 16
        if must and failure is not None and self.nodes > self.max_nodes:
            raise failure
        return 0

    cdef int _write(self, Node* node) except -1:
        if not node.placed:
            node.page.place = self.pager.take_place()
        try:
            self.pager.store(node.page.place, <uint8_t*>&node.page)
        except BaseException:
            if not node.placed:
                self.pager.free_place(node.page.place)
            raise
        node.placed, node.dirty = True, False
        return 0
