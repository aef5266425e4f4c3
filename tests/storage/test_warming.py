"""When writes are slow, the helper thread reads a hole beyond the end of the file."""

import pytest
from support.common import MIB
from support.disks import run_on_disk

SOURCE = """
from support.backlogs import fill, payload
from support.common import spill_descriptors
from ocspill import *
from ocspill._core.base import helper
from ocspill._core.disk import warming

helper.assume_cores(2)
warming.assume_slow_writes(True)
longest = uncounted = 0
with SpillableReorderBuffer(SpillPolicy("1M", sys.argv[1], max_spill_bytes=sys.argv[2])) as buffer:
    for start in (0, 3000):  # the second time, the file has been cut short
        for seq in range(start + 1, start + 3000):
            fill(buffer, [seq], 20 * KIB)
            if seq % 50 == 0 and (paths := spill_descriptors(sys.argv[1])):
                status = os.stat(paths[0])
                longest = max(longest, status.st_size)
                uncounted = max(uncounted, 512 * status.st_blocks - buffer.stats.disk_used)
        used = buffer.stats.disk_used
        fill(buffer, [start], 20 * KIB)
        for seq, item in enumerate(buffer.drain_ready(), start):
            assert item == payload(seq, 20 * KIB)
    report(delivered=buffer.next_expected, longest=longest, used=used, uncounted=uncounted)
"""


@pytest.mark.parametrize("cap", [64 * MIB, 1024 * MIB])
def test_it_changes_no_data_takes_no_space_and_stays_within_the_cap(tmp_path, cap):
    found = run_on_disk("ext4", tmp_path, SOURCE, cap, size=96 * MIB)
    assert found["delivered"] == 6000
    assert found["uncounted"] < MIB // 4
    assert found["longest"] <= cap
    assert found["longest"] > found["used"] + 2 * MIB or cap == 64 * MIB
