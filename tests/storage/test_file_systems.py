"""Full disks, max_spill_bytes and min_free_bytes on real file systems."""

import errno

import pytest
from support.backlogs import drain_through, fill_until_refused
from support.common import MIB, failing, run_on_small_disk, tiny_policy
from support.disks import run_on_disk

from ocspill import SpillableReorderBuffer

KINDS = ["btrfs", "exfat", "ext4", "xfs"]

PRELUDE = """
import contextlib, errno, subprocess, warnings
from support.backlogs import *
from ocspill import *
warnings.simplefilter("ignore", SpillWarning)
root = Path(sys.argv[1])

def settle():
    for _ in range(2):  # btrfs gives space back one transaction later
        subprocess.run(["sync", "-f", root], check=True)

def free():
    settle()
    status = os.statvfs(root)
    return status.f_bavail * status.f_frsize

def take(name, size):
    with open(root / name, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, size)

def take_the_rest(name="rest"):
    settle()
    with open(root / name, "ab", buffering=0) as rest:
        for size in (64 * KIB, 4 * KIB):
            with contextlib.suppress(OSError):
                while rest.write(bytes(size)):
                    pass
    settle()

def give_back(*names):
    for name in names:
        os.truncate(root / name, 0)
    settle()
"""

FULL = """
take("room", 6 * MIB)
(root / "rest").touch()
take("most", max(free() - 8 * MIB, 1))
take_the_rest("most")
give_back("room")
results = []
for encrypt in (False, True):
    policy = SpillPolicy(32 * KIB, root, encrypt=encrypt)
    take("ballast", 2 * MIB)
    with (
        SpillableReorderBuffer(policy) as buffer,
        OffsetIndex(policy) as index,
        SpillArena(policy) as arena,
        BlobSpill(64 * MIB, policy) as blob,
    ):
        keys = range(0, 90_000, 3)
        for key in keys:
            index[key] = key
        assert list(index) == list(keys)  # so that each page has been written once
        handles = [arena.append(payload(n, 4000)) for n in range(300)]
        order = shuffled(range(1, 5000))
        accepted, error = fill_until_refused(buffer, order, 4000)
        give_back("ballast")
        more, _ = fill_until_refused(buffer, order[len(accepted):], 4000)
        take_the_rest()
        _, refusal = until_refused(blob.write, [bytes(MIB)] * 64)

        peak = 0
        for key in shuffled(keys)[:60]:  # few: a full btrfs takes milliseconds for each write
            assert index.pop(key) == key
            peak = max(peak, index.stats.memory_used)
        for n, handle in enumerate(handles):
            assert arena.read(handle) == arena.view(handle) == payload(n, 4000)
        drain_through(buffer, 5000, accepted + more, 4000)
    results.append([error.errno, refusal.errno, len(more) > 100, peak <= 64 * KIB])
    give_back("rest")
report(results=results, left=sorted(set(os.listdir(root)) - {"lost+found"}))
"""

RESERVE = """
results = []
for encrypt in (False, True):
    reserve = free() - 5 * MIB
    policy = SpillPolicy(32 * KIB, root, min_free_bytes=reserve, encrypt=encrypt)
    with SpillableReorderBuffer(policy) as buffer, OffsetIndex(policy) as index:
        keys = range(0, 60_000, 3)
        for key in keys:
            index[key] = key
        assert list(index) == list(keys)  # so that each page has been written once
        fill(buffer, range(1, 400), 4000)
        take("another program's", MIB)
        accepted, error = fill_until_refused(buffer, range(400, 9000), 4000)
        assert type(error) is OutOfSpaceError and error.errno == errno.ENOSPC
        assert "min_free_bytes" in str(error), error
        spare = free() - reserve
        give_back("another program's")
        more, _ = fill_until_refused(buffer, range(error.sequence, 9000), 4000)

        take("another program's", MIB)  # now less than the reserve is free
        for key in shuffled(keys)[:1000]:
            index[key] = 0
        assert index.stats.memory_used <= 64 * KIB
        drain_through(buffer, more[-1] + 1, range(1, more[-1] + 1), 4000)
    give_back("another program's")
    results.append([spare, len(more)])
report(results=results)
"""


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_disk_loses_nothing_and_keeps_the_budget(tmp_path, kind):
    assert run_on_disk(kind, tmp_path, PRELUDE + FULL) == {
        "results": [[errno.ENOSPC, errno.ENOSPC, True, True]] * 2,
        "left": ["ballast", "most", "rest", "room"],
    }


@pytest.mark.parametrize("kind", [*KINDS, "tmpfs"])
def test_min_free_bytes_counts_what_others_write(tmp_path, kind):
    if kind == "tmpfs":
        outcome = run_on_small_disk(tmp_path, 12 * MIB, PRELUDE + RESERVE)
    else:
        outcome = run_on_disk(kind, tmp_path, PRELUDE + RESERVE)
    for spare, resumed in outcome["results"]:
        assert 0 <= spare < 1.5 * MIB
        assert resumed > 100


@pytest.mark.parametrize("encrypt", [False, True])
@pytest.mark.parametrize("owner", ["policy", "SpillPool(policy)"])
@pytest.mark.parametrize(("cap", "least"), [(16 * MIB, 9 * MIB), (64 * MIB, 37 * MIB)])
def test_overwriting_on_btrfs_stays_within_the_cap(tmp_path, cap, least, owner, encrypt):
    source = f"""
import random
before, peak, chance = free(), 0, random.Random(1)
count = 150 * {cap} // (16 * MIB)
policy = SpillPolicy("256K", root, max_spill_bytes={cap}, encrypt={encrypt})
with DigestStore({owner}) as store:
    for key in range(count):
        store[b"%d" % key] = payload(1, 64 * KIB)
    for _ in range(12):
        for _ in range(count // 3):
            store[b"%d" % chance.randrange(count)] = payload(2, 64 * KIB)
        peak = max(peak, before - free())
report(peak=peak)
"""
    peak = run_on_disk("btrfs", tmp_path, PRELUDE + source, size=400 * MIB)["peak"]
    assert least < peak <= cap


@pytest.mark.parametrize("knobs", ["", "encrypt=True", "min_free_bytes=MIB"])
def test_btrfs_gets_its_space_back_while_runs_drain(tmp_path, knobs):
    source = f"""
before, count, taken = free(), 1500, []
with SpillableReorderBuffer(SpillPolicy("16M", root, {knobs})) as buffer:
    fill(buffer, shuffled(range(1, count)), 64 * KIB)
    buffer.insert(0, payload(0, 64 * KIB))
    for sequence in range(count):
        if sequence % 300 == 0:
            taken.append([before - free(), buffer.stats.disk_used])
        assert buffer.next_in_order() == payload(sequence, 64 * KIB)
report(taken=taken)
"""
    taken = run_on_disk("btrfs", tmp_path, PRELUDE + source, size=400 * MIB)["taken"]
    assert all(really <= counted + MIB for really, counted in taken), taken
    assert taken[-1][0] < taken[0][0] / 2


def test_a_sorted_list_takes_no_space_in_advance_of_min_free_bytes(tmp_path):
    source = """
from ocspill._core.base import helper
helper.assume_cores(2)
used = []
with SpillList(SpillPolicy("1M", root, min_free_bytes=MIB)) as items:
    items.extend(payloads(range(1000), 4000))
    items.sort()
    for _ in range(12_000):
        items.append(payload(1, 4000))
        used.append(items.stats.disk_used)
report(step=max(after - before for before, after in zip(used, used[1:])))
"""
    assert run_on_disk("ext4", tmp_path, PRELUDE + source, size=96 * MIB)["step"] < 1.5 * MIB


def test_free_space_that_cannot_be_measured_is_not_taken(tmp_path):
    with (
        SpillableReorderBuffer(tiny_policy(tmp_path, min_free_bytes=1)) as buffer,
        failing(["measure"], errno.EIO, nth=2, persistent=True),
    ):
        accepted, error = fill_until_refused(buffer)
        assert error.errno == errno.EIO
        drain_through(buffer, len(accepted) + 1, accepted)
