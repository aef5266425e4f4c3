"""Large items that are read in the file's order are asked of the disk well in advance."""

import os

import pytest
from support.common import MIB
from support.disks import run_on_disk

SOURCE = """
from contextlib import suppress
from support.backlogs import fill, payload
from support.common import spill_descriptors
from ocspill import *

def fetched():
    with open("/proc/self/io") as counters:
        return int(dict(line.split(":") for line in counters)["read_bytes"])

def make_cold(file):
    os.fsync(file.fileno())
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return fetched()

def kernel_can_scout():
    with open(f"{root}/probe", "w+b", buffering=0) as file, suppress(OSError, AttributeError):
        file.write(bytes(MIB))
        before = make_cold(file)
        with suppress(BlockingIOError):
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        return fetched() > before

def read_ahead_window():
    device = os.stat(root).st_dev
    with open(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/queue/read_ahead_kb") as file:
        return int(file.read()) * KIB

root, kind = sys.argv[1:]
policy = SpillPolicy("1M", root, encrypt=kind == "encrypted")
can_scout = kernel_can_scout()
with SpillPool(policy) as pool:
    with SpillableReorderBuffer(pool if kind == "pooled" else policy) as buffer:
        fill(buffer, [*range(1, 120), 0], MIB)
        with open(spill_descriptors(root)[0], "rb") as file:
            before = make_cold(file)
        leads = []
        for seq, item in enumerate(buffer.drain_ready()):
            assert item == payload(seq, MIB)
            leads.append(fetched() - before - seq * MIB)
report(can_scout=can_scout, window=read_ahead_window(), leads=leads)
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="no counters of I/O")
@pytest.mark.parametrize("kind", ["alone", "pooled", "encrypted"])
def test_the_disk_is_kept_well_ahead_and_reads_nothing_twice(tmp_path, kind):
    found = run_on_disk("ext4", tmp_path, SOURCE, kind, size=192 * MIB)
    leads = found["leads"]  # after each item: bytes from the disk, less bytes delivered
    assert len(leads) == 120
    assert leads[-1] < 4 * MIB
    if not found["can_scout"]:
        pytest.skip("this kernel does not read ahead for RWF_NOWAIT")
    if found["window"] > 3 * MIB:
        pytest.skip("this kernel goes as far by itself: up to four windows")
    assert 15 * MIB < max(leads) < 60 * MIB
