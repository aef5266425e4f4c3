"""Reading and emptying directories in few releases of the GIL, and without following a symlink.

os.scandir gives up the GIL for every entry, which makes threads slower than one on a local disk.
"""

cimport cython
from cpython.bytes cimport PyBytes_AsString, PyBytes_FromString
from libc.errno cimport EINTR, ELOOP, EMLINK, ENOENT, ENOMEM, ENOSYS, EPERM, errno
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, strcmp, strlen
from posix.fcntl cimport AT_SYMLINK_NOFOLLOW, fcntl
from posix.stat cimport S_IFMT, struct_stat
from posix.unistd cimport close

import os

from ..._shared.failures import pass_on_interrupt
from ...errors import ClosedError


cdef extern from "<dirent.h>" nogil:
    ctypedef struct DIR
    struct dirent:
        unsigned char d_type
        char* d_name
    enum: DT_UNKNOWN
    DIR* fdopendir(int fd)
    void rewinddir(DIR* stream)
    dirent* readdir(DIR* stream)
    int closedir(DIR* stream)
    unsigned DTTOIF(unsigned char d_type)
    unsigned char IFTODT(unsigned mode)


cdef extern from "<sys/stat.h>" nogil:
    int fstatat(int fd, const char* name, struct_stat* status, int flags)


cdef extern from "<unistd.h>" nogil:
    int unlinkat(int fd, const char* name, int flags)


cdef extern from "platform.h" nogil:
    const unsigned EXT4_TYPE, BTRFS_TYPE
    enum: F_DUPFD_CLOEXEC
    void clear_errno()
    int platform_open_without_symlinks(int fd, const char* path)
    unsigned platform_file_system_type(int fd)


cdef enum:
    LONGEST_PATH = 4000  # within PATH_MAX
    MOST_UNLINKS = 256   # in one call, so that a signal is not kept waiting

cdef bint is_portable = False

cdef tuple FILE_TYPES = tuple([DTTOIF(kind) for kind in range(256)])  # spares an int for each entry

cdef frozenset STABLE_INODES = frozenset({
    EXT4_TYPE,
    BTRFS_TYPE,
    0x58465342,  # XFS
    0x2FC12FC1,  # ZFS
    0xF2F52010,  # F2FS
    0x01021994,  # tmpfs
    0x794C7630,  # overlayfs
    0x6969,      # NFS
})


def use_portable_calls(bint portable):
    """Force the fallbacks: a stat for each entry's type, and an open for each part of a path."""
    global is_portable
    is_portable = portable


def has_stable_inodes(int fd):
    """Whether a file there keeps its number, and has it to itself. FUSE and FAT make them up."""
    cdef unsigned kind
    with nogil:
        kind = platform_file_system_type(fd)
    return kind in STABLE_INODES


cdef struct Names:  # each is a type byte, then a C string
    char* data
    size_t used
    size_t capacity


cdef int read_names(DIR* stream, int fd, Names* names) noexcept nogil:
    """Returns 0 or an errno."""
    cdef dirent* entry
    cdef struct_stat status
    cdef unsigned char kind
    cdef size_t size
    cdef char* grown
    while True:
        clear_errno()
        entry = readdir(stream)
        if not entry:
            return errno
        if not strcmp(entry.d_name, b".") or not strcmp(entry.d_name, b".."):
            continue
        kind = entry.d_type
        if kind == DT_UNKNOWN or is_portable:
            if fstatat(fd, entry.d_name, &status, AT_SYMLINK_NOFOLLOW):
                if errno == ENOENT:
                    continue
                return errno
            kind = IFTODT(status.st_mode & S_IFMT)
        size = strlen(entry.d_name) + 1
        if names.used + size >= names.capacity:
            grown = <char*>realloc(names.data, 2 * names.capacity + size + 4096)
            if not grown:
                return ENOMEM
            names.data, names.capacity = grown, 2 * names.capacity + size + 4096
        names.data[names.used] = kind
        memcpy(names.data + names.used + 1, entry.d_name, size)
        names.used += 1 + size


def list_directory(int fd):
    """Each name in the open directory, with its file type as `stat.S_IFMT` gives it."""
    cdef Names names = Names(NULL, 0, 0)
    cdef DIR* stream
    cdef int code, copy
    cdef size_t at = 0
    with nogil:
        copy = fcntl(fd, F_DUPFD_CLOEXEC, 0)
        stream = fdopendir(copy) if copy >= 0 else NULL
        if stream:
            rewinddir(stream)
            code = read_names(stream, fd, &names)
            closedir(stream)
        else:
            code = errno
            if copy >= 0:
                close(copy)
    try:
        if code:
            raise OSError(code, os.strerror(code))
        entries = {}
        while at < names.used:
            name = PyBytes_FromString(names.data + at + 1)
            entries[name] = FILE_TYPES[<unsigned char>names.data[at]]
            at += len(name) + 2
        return entries
    finally:
        free(names.data)


def unlink_some(int fd, names):
    """Unlink the first few names in turn. Returns how many went, and 0 or the next one's errno."""
    cdef tuple held = tuple(names[:MOST_UNLINKS])
    cdef const char* c_names[MOST_UNLINKS]
    cdef int index, done = 0, code = 0, count = min(len(held), <Py_ssize_t>MOST_UNLINKS)
    for index in range(count):
        c_names[index] = PyBytes_AsString(held[index])
    with nogil:
        while done < count and not code:
            code = errno if unlinkat(fd, c_names[done], 0) else 0
            done += not code
    return done, 0 if code == EINTR else code


@cython.final
cdef class Root:
    """An open directory that any thread may close while others open what lies beneath it."""

    cdef int fd
    cdef int users  # calls that are using `fd`; the last one out closes it.
    cdef bint is_open

    def __cinit__(self, path):
        self.fd = -1
        self.fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self.is_open = True

    def __dealloc__(self):
        if self.is_open:
            close(self.fd)

    @cython.critical_section
    def open(self, bytes path not None):
        """As open_directory. The caller owns the new descriptor."""
        if not self.is_open:
            raise ClosedError("this Deleter is closed; make a new one")
        self.users += 1
        try:
            return open_directory(self.fd, path)
        finally:
            self.users -= 1
            self.close_if_unused()

    @cython.critical_section
    def close(self):
        self.is_open = False
        self.close_if_unused()

    cdef void close_if_unused(self) noexcept:
        if not self.is_open and not self.users and self.fd >= 0:
            close(self.fd)
            self.fd = -1


def open_directory(int root, bytes path not None):
    """Open a directory beneath `root`, at any depth. No part of `path` may be a symlink or `..`."""
    cdef int fd = root, parent
    cdef Py_ssize_t cut
    cdef bytes rest = path or b"."
    if b"\0" in path or b"/../" in b"/" + path + b"/":
        raise ValueError(f"{path!r} has a NUL or a '..'; give a plain path beneath the root")
    while rest:
        cut = rest.rfind(b"/", 0, LONGEST_PATH) if len(rest) > LONGEST_PATH else -1
        if cut < 0:
            cut = len(rest)
        parent = fd
        try:
            fd = open_stretch(parent, rest[:cut])
        finally:
            if parent != root:
                close(parent)
        rest = rest[cut + 1:]
    return fd


cdef int open_stretch(int start, bytes path) except -1:
    cdef const char* c_path = path
    cdef int fd = -1, parent, code = ENOSYS if is_portable else EINTR
    while code == EINTR:
        with nogil:
            fd = platform_open_without_symlinks(start, c_path)
            code = errno if fd < 0 else 0
    if not code:
        return fd
    if code != ENOSYS and code != EPERM:  # a container's filter gives either
        raise OSError(code, os.strerror(code))
    fd = start
    for name in path.split(b"/"):
        parent = fd
        try:
            fd = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
        except OSError as error:
            pass_on_interrupt(error)
            if error.errno != EMLINK:  # FreeBSD's answer to O_NOFOLLOW
                raise
            raise OSError(ELOOP, os.strerror(ELOOP), name) from None
        finally:
            if parent != start:
                close(parent)
    return fd
