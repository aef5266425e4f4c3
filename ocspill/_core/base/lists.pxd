# `pop` and `del` may move a list to a smaller block, so they can raise MemoryError. These cannot.
cimport cython
from cpython.list cimport PyList_GET_SIZE


cdef extern from *:
    """
    static inline PyObject *take_unordered(PyObject *list, Py_ssize_t index)
    {
        Py_ssize_t last = PyList_GET_SIZE(list) - 1;
        PyObject *item = PyList_GET_ITEM(list, index);
        PyList_SET_ITEM(list, index, PyList_GET_ITEM(list, last));
        Py_SET_SIZE(list, last);
        return item;
    }
    """
    # Removes and gives that item. The last takes its place. REQUIRES: it has such an index.
    object take_unordered(list items, Py_ssize_t index)


cdef inline object take_last(list items):
    """REQUIRES: it is not empty. Other threads may append."""
    with cython.critical_section(items):
        return take_unordered(items, PyList_GET_SIZE(items) - 1)
