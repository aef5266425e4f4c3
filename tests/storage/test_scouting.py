"""Large items that are read in the file's order are asked of the disk well in advance."""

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
    with open(f"{root}/probe", "w+b", buffering=0) as file, suppress(OSError):
        file.write(bytes(MIB))
        before = make_cold(file)
        with suppress(BlockingIOError):
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        return fetched() > before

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
report(can_scout=can_scout, leads=leads)
"""


@pytest.mark.parametrize("kind", ["alone", "pooled", "encrypted"])
def test_the_disk_is_kept_well_ahead_and_reads_nothing_twice(tmp_path, kind):
    found = run_on_disk("ext4", tmp_path, SOURCE, kind, size=192 * MIB)
    leads = found["leads"]  # after each item: bytes from the disk, less bytes delivered
    assert len(leads) == 120
    assert leads[-1] < 4 * MIB
    if not found["can_scout"]:
        pytest.skip("this kernel does not read ahead for RWF_NOWAIT")
    assert 15 * MIB < max(leads) < 60 * MIB
