/* Calls that differ between systems. Where one has none, it fails as a kernel without it would. */
#ifndef OCSPILL_PLATFORM_H
#define OCSPILL_PLATFORM_H

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

#ifdef __linux__
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#else
#include <sys/param.h>
#include <sys/mount.h>
#endif

/* Alpine has no kernel headers by default, and a wheel is built with older ones than it runs on. */
#ifdef __linux__
#define GET_INODE_FLAGS _IOR('f', 1, long)
#define SET_INODE_FLAGS _IOW('f', 2, long)
enum { INODE_COMPRESSED = 0x4, INODE_UNCOMPRESSED = 0x400, INODE_OVERWRITTEN = 0x800000 };
#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#endif
#if !defined(SYS_openat2) && !defined(__alpha__) && !defined(__mips__)
#define SYS_openat2 437
#endif
#endif

/* macOS refuses a transfer of over INT_MAX bytes, where Linux would make a short one. */
#define MAX_TRANSFER ((size_t)1 << 30)

static inline void clear_errno(void)
{
    errno = 0;
}

static inline ssize_t platform_read(int fd, void *data, size_t size, off_t offset)
{
    return pread(fd, data, size < MAX_TRANSFER ? size : MAX_TRANSFER, offset);
}

static inline ssize_t platform_write(int fd, const void *data, size_t size, off_t offset)
{
    return pwrite(fd, data, size < MAX_TRANSFER ? size : MAX_TRANSFER, offset);
}

/* Not fstatvfs, whose counts have only 32 bits on macOS. */
static inline int platform_free_space(int fd, uint64_t *free)
{
    struct statfs disk;
    if (fstatfs(fd, &disk))
        return -1;
#ifdef __linux__
    uint64_t units = disk.f_bavail, unit = disk.f_frsize ? disk.f_frsize : disk.f_bsize;
#else /* FreeBSD's count is negative once root has taken from the reserve */
    uint64_t units = (int64_t)disk.f_bavail < 0 ? 0 : disk.f_bavail, unit = disk.f_bsize;
#endif
    *free = disk.f_blocks ? units * unit : UINT64_MAX;
    return 0;
}

/* It fails with EOPNOTSUPP or ENOSYS where there is no use in trying again. */
static inline int platform_punch(int fd, off_t offset, off_t size)
{
#if defined(FALLOC_FL_PUNCH_HOLE)
    return fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, size);
#elif defined(F_PUNCHHOLE) /* macOS, which takes only whole blocks */
    struct statfs disk;
    if (fstatfs(fd, &disk))
        return -1;
    off_t block = disk.f_bsize, start = (offset + block - 1) / block * block;
    off_t stop = (offset + size) / block * block;
    struct fpunchhole hole = {.fp_offset = start, .fp_length = stop - start};
    if (stop <= start || fcntl(fd, F_PUNCHHOLE, &hole) == 0)
        return 0;
    if (errno == ENOTSUP || errno == ENOTTY)
        errno = EOPNOTSUPP;
    return -1;
#elif defined(SPACECTL_DEALLOC) /* FreeBSD 14, which may do only a part */
    struct spacectl_range rest = {.r_offset = offset, .r_len = size};
    while (rest.r_len > 0) {
        if (fspacectl(fd, SPACECTL_DEALLOC, &rest, 0, &rest))
            return -1;
    }
    return 0;
#else
    errno = EOPNOTSUPP;
    return -1;
#endif
}

/* btrfs takes this only while the file is empty. Most others refuse it, and need none. */
static inline void platform_prefer_overwriting(int fd)
{
#ifdef __linux__
    int flags[2] = {0, 0}; /* FUSE moves a long, as the request's number says */
    if (ioctl(fd, GET_INODE_FLAGS, flags) == 0 && !(flags[0] & INODE_OVERWRITTEN)) {
        /* A compressed file is always copied, and the two flags are refused together. */
        flags[0] = (flags[0] & ~(INODE_COMPRESSED | INODE_UNCOMPRESSED)) | INODE_OVERWRITTEN;
        ioctl(fd, SET_INODE_FLAGS, flags);
    }
#endif
}

/* Linux then reads twice as far ahead. */
static inline void platform_prefer_long_reads(int fd)
{
#ifdef POSIX_FADV_SEQUENTIAL
    posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL);
#endif
}

/* Neither of these uses POSIX_FADV_WILLNEED: its single pages are slow to write, read and free. */
static inline int platform_start_fetching(int fd, uint64_t offset)
{
#ifdef SYS_preadv2
    /* 8 is RWF_NOWAIT. Recent kernels read ahead for such a call, and others only refuse it. */
    char byte;
    struct iovec target = {&byte, 1};
    long low = (long)offset, high = (long)(offset >> 32);
    return syscall(SYS_preadv2, (long)fd, &target, 1L, low, high, 8L) < 0 && errno == EAGAIN;
#else
    return 0;
#endif
}

static inline void platform_bring_into_cache(int fd, off_t offset, off_t size)
{
    char byte;
    for (off_t at = offset; at < offset + size && pread(fd, &byte, 1, at) == 1; at += 4096)
        continue;
}

static inline int platform_set_aside(int fd, off_t offset, off_t size)
{
#ifdef FALLOC_FL_PUNCH_HOLE
    return fallocate(fd, 0, offset, size);
#else
    errno = EOPNOTSUPP;
    return -1;
#endif
}

#define EXT4_TYPE 0xEF53u /* and ext2 and ext3 */
#define BTRFS_TYPE 0x9123683Eu

/* Linux's number for the type, or 0. */
static inline uint32_t platform_file_system_type(int fd)
{
#ifdef __linux__
    struct statfs disk;
    if (fstatfs(fd, &disk) == 0)
        return (uint32_t)disk.f_type;
#endif
    return 0;
}

/* btrfs counts a write against its free space only once it has committed it. */
static inline int platform_settle_free_space(int fd)
{
#ifdef __linux__
    if (platform_file_system_type(fd) == BTRFS_TYPE)
        return syncfs(fd) == 0;
#endif
    return 0;
}

static inline int platform_has_data(int fd, off_t offset)
{
#ifdef SEEK_DATA
    off_t found = lseek(fd, offset, SEEK_DATA);
    return found == offset || (found < 0 && errno == EINVAL);
#else
    return 1;
#endif
}

static inline void platform_prefer_huge_pages(void *address, size_t size)
{
#ifdef MADV_HUGEPAGE
    /* Whole pages around it: advice on part of a mapping would split it, and defeat mremap. */
    size_t slack = (size_t)address % (size_t)sysconf(_SC_PAGESIZE);
    madvise((char *)address - slack, size + slack, MADV_HUGEPAGE);
#endif
}

/* Opens a directory by a relative path, no part of which may be a symlink. */
static inline int platform_open_without_symlinks(int fd, const char *path)
{
#ifdef SYS_openat2
    /* struct open_how, whose header older systems lack. 4 is NO_SYMLINKS, and 8 BENEATH. */
    uint64_t how[3] = {O_RDONLY | O_DIRECTORY | O_CLOEXEC, 0, 4 | 8};
    return (int)syscall(SYS_openat2, fd, path, how, sizeof how);
#else
    errno = ENOSYS;
    return -1;
#endif
}

static inline int platform_populate(void *address, size_t size)
{
#ifdef MADV_POPULATE_READ
    /* qemu agrees to any advice and does nothing. A kernel that means it refuses address 0. */
    static int is_meant;
    if (__atomic_load_n(&is_meant, __ATOMIC_RELAXED) || madvise(NULL, 1, MADV_POPULATE_READ)) {
        __atomic_store_n(&is_meant, 1, __ATOMIC_RELAXED);
        return madvise(address, size, MADV_POPULATE_READ);
    }
#endif
    errno = EINVAL;
    return -1;
}

#endif
