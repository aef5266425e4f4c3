"""Scripts that run on a real, small file system, which no other process sees."""

import os
import shutil
import subprocess
from pathlib import Path

from .common import MIB, require, require_tool, run_python

# The command that formats an image, and the smallest size that it accepts.
_FORMATS = {
    "btrfs": (["mkfs.btrfs", "-q", "-m", "dup"], 128 * MIB),
    "exfat": (["mkfs.exfat"], 16 * MIB),
    "ext4": (["mkfs.ext4", "-q"], 16 * MIB),
    "xfs": (["mkfs.xfs", "-q"], 300 * MIB),
}
# $0 is the mount point, and $0.image the image. A loop device that is detached while in use
# goes with its last user.
_MOUNT = 'mount -o loop "$0.image" "$0"'
_MOUNT_EXFAT = """
    loop=$(losetup -f --show "$0.image") || exit
    mount.exfat-fuse "$loop" "$0" >/dev/null 2>&1
    losetup -d "$loop"
    mountpoint "$0" >&2
"""
_RUN = '({mount}) || exit; "$@"; status=$?; umount -l "$0"; exit $status'


def run_on_disk(kind, directory, source, *args, size=None):
    """As run_python, with a new file system below `directory`, whose root is the first argument.

    `kind` is btrfs, ext4, xfs or exfat. The last runs through FUSE, ignores case, and has no
    O_TMPFILE, links, modes or lasting inode numbers.
    """
    command, smallest = _FORMATS[kind]
    require(os.geteuid() == 0 and os.path.exists("/dev/loop-control"), "root, and loop devices")
    require_tool(command[0])
    if kind == "exfat":
        require(shutil.which("mount.exfat-fuse") and os.path.exists("/dev/fuse"), "exfat-fuse")
    root, image = Path(directory, kind), Path(directory, f"{kind}.image")
    root.mkdir()
    try:
        with image.open("wb") as file:
            file.truncate(size or smallest)
        subprocess.run([*command, image], check=True, capture_output=True)
        script = _RUN.format(mount=_MOUNT_EXFAT if kind == "exfat" else _MOUNT)
        # A sanitizer is for Python alone. ThreadSanitizer crashes the shell.
        prefix = ["env", "-u", "LD_PRELOAD", "unshare", "-m", "sh", "-c", script, root]
        prefix += ["env", f"LD_PRELOAD={os.environ.get('LD_PRELOAD', '')}"]
        return run_python(source, root, *args, prefix=prefix)
    finally:
        image.unlink()
        root.rmdir()
