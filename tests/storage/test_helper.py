"""The helper thread shares the work on large records, and changes nothing that a caller sees."""

import errno
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.common import KIB, MIB, disk_held, failing, run_python, spill_descriptors
from support.disks import run_on_disk

from ocspill import (
    CorruptSpillError,
    SpillableReorderBuffer,
    SpillArena,
    SpillIOError,
    SpillPolicy,
    SpillPool,
)
from ocspill._core.base import helper, syscalls

pytestmark = pytest.mark.usefixtures("two_cores")

NOISE = random.Random(0).randbytes(4 * MIB)
COUNT = 48

# For a child process: a buffer whose file is large enough for every kind of job.
STALLED = """
    import signal, threading, time, warnings
    from ocspill import *
    from ocspill._core.base import helper

    helper.assume_cores(2)

    def item(seq):
        return seq.to_bytes(8, "little") * (MIB // 8)

    def stalled(count=48):
        buffer = SpillableReorderBuffer(SpillPolicy("4M", sys.argv[1]))
        for seq in reversed(range(count)):
            buffer.insert(seq, item(seq))
        return buffer

    def threads():
        return len(os.listdir("/proc/self/task"))
"""


def item(seq):
    return NOISE[seq : seq + 500 * KIB + seq * 23_456]


def stalled(policy):
    buffer = SpillableReorderBuffer(policy)
    for seq in [*range(1, COUNT), 0]:
        buffer.insert(seq, item(seq))
    return buffer


def drain(buffer):
    for seq in range(buffer.next_expected, COUNT):
        assert buffer.next_in_order() == item(seq), seq


@pytest.mark.parametrize("knobs", [{}, {"encrypt": True}, {"compression": "zstd"}], ids=str)
def test_items_come_back_and_disk_use_follows_them(tmp_path, knobs):
    before = helper.count_jobs()
    with stalled(SpillPolicy("1M", tmp_path, **knobs)) as buffer:
        live = sum(len(item(seq)) for seq in range(COUNT))
        for seq in range(COUNT):
            assert disk_held(tmp_path) <= 1.14 * live + 9 * MIB
            assert buffer.next_in_order() == item(seq)
            live -= len(item(seq))
        assert disk_held(tmp_path) <= MIB
    assert helper.count_jobs() > before


@pytest.mark.parametrize(("writer", "reader"), [(1, 2), (2, 1)])
def test_checksums_are_the_same_with_and_without_it(tmp_path, writer, reader):
    helper.assume_cores(writer)
    with stalled(SpillPolicy("1M", tmp_path)) as buffer:
        helper.assume_cores(reader)
        drain(buffer)


def test_slots_that_are_being_punched_are_not_written(tmp_path):
    """Each delivery frees space, and the next insert wants it at once."""
    with SpillableReorderBuffer(SpillPolicy("1M", tmp_path)) as buffer:
        inserted = 1
        for _ in range(6):
            for seq in range(inserted, inserted := buffer.next_expected + 40):
                buffer.insert(seq, item(seq % COUNT))
            if not buffer.next_expected:
                buffer.insert(0, item(0))
            for seq in range(buffer.next_expected, buffer.next_expected + 9):
                assert buffer.next_in_order() == item(seq % COUNT)


def test_damage_is_noticed_in_every_piece_of_a_record(tmp_path):
    with SpillArena(SpillPolicy("1M", tmp_path)) as arena:
        offsets = [arena.append(NOISE) for _ in range(4)]
        (path,) = spill_descriptors(tmp_path)
        with open(path, "r+b", buffering=0) as file:
            for place in range(100, len(NOISE), 128 * KIB):
                byte = os.pread(file.fileno(), 1, place)
                os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), place)
                with pytest.raises(CorruptSpillError):
                    arena.read(offsets[0])
                os.pwrite(file.fileno(), byte, place)
            assert arena.read(offsets[0]) == NOISE
            file.truncate(3 * MIB)
        with pytest.raises(CorruptSpillError, match="ends before"):
            arena.read(offsets[0])


def test_each_failed_read_is_raised_whichever_thread_made_it(tmp_path):
    with SpillArena(SpillPolicy("1M", tmp_path)) as arena:
        offset, *_ = [arena.append(NOISE) for _ in range(4)]
        for nth in range(1, 33):
            with failing(("read",), errno.EIO, nth=nth), pytest.raises(SpillIOError):
                arena.read(offset)
            with failing(("read",), syscalls.SHORT_TRANSFER, nth=nth):
                assert arena.read(offset) == NOISE


@pytest.mark.parametrize("code", [errno.EIO, errno.EOPNOTSUPP])
@pytest.mark.parametrize("persistent", [False, True])
def test_a_failed_punch_costs_only_space(tmp_path, code, persistent):
    with stalled(SpillPolicy("1M", tmp_path)) as buffer:
        with failing(("punch",), code, persistent=persistent):
            drain(buffer)
        assert buffer.stats.disk_used == 0


def test_a_punch_that_keeps_failing_is_not_tried_at_each_delivery(tmp_path):
    with SpillableReorderBuffer(SpillPolicy("1M", tmp_path)) as buffer:
        for seq in [*range(1, 2000), 0]:
            buffer.insert(seq, NOISE[: 20 * KIB])
        with failing(("punch",), errno.ENOSPC, persistent=True):
            assert sum(1 for _ in buffer.drain_ready()) == 2000
            assert 0 < syscalls.clear_fault() < 40


def test_threads_and_pool_members_share_it(tmp_path):
    with SpillPool(SpillPolicy("4M", tmp_path)) as pool, ThreadPoolExecutor(3) as threads:
        policies = [pool, pool, SpillPolicy("1M", tmp_path)]
        buffers = list(threads.map(stalled, policies))
        list(threads.map(drain, buffers))
        for buffer in buffers:
            buffer.close()


@pytest.mark.unsanitized
def test_a_really_full_disk_is_filled_and_loses_nothing(tmp_path):
    source = """
    from support.backlogs import until_refused

    with SpillableReorderBuffer(SpillPolicy("1M", sys.argv[1])) as buffer:
        accepted, error = until_refused(lambda seq: buffer.insert(seq, item(seq)), range(1, 999))
        disk = os.statvfs(sys.argv[1])
        buffer.insert(0, item(0))
        intact = sum(found == item(seq) for seq, found in enumerate(buffer.drain_ready()))
    report(lost=len(accepted) + 1 - intact, taken=intact, free=disk.f_bavail * disk.f_frsize)
    """
    found = run_on_disk("ext4", tmp_path, STALLED + source, size=96 * MIB)
    assert found["lost"] == 0
    assert found["taken"] > 70
    assert found["free"] < 3 * MIB


@pytest.mark.unsanitized  # ThreadSanitizer has a thread of its own
def test_it_starts_only_for_enough_work_and_ends_when_idle(tmp_path):
    source = """
    stalled(6).close()
    for_little = threads()
    helper.assume_cores(1)
    with stalled() as buffer:
        sum(map(len, buffer.drain_ready()))
    on_one_core = threads()
    helper.assume_cores(2)
    buffers = [stalled(), stalled()]
    at_work = threads()
    while threads() > 1:
        time.sleep(0.05)
    report(counts=[for_little, on_one_core, at_work])
    """
    assert run_python(STALLED + source, tmp_path)["counts"] == [1, 1, 2]


def test_a_fork_finds_no_thread_and_both_sides_go_on(tmp_path):
    source = """
    warnings.simplefilter("error", DeprecationWarning)
    statuses = []
    with stalled() as buffer:
        for seq, found in enumerate(buffer.drain_ready()):
            assert found == item(seq)
            if seq % 8 == 7:
                if not (pid := os.fork()):
                    buffer.close()
                    with stalled(12) as own:
                        os._exit(list(own.drain_ready()) != [*map(item, range(12))])
                statuses.append(os.waitpid(pid, 0)[1])
    report(statuses=statuses, jobs=helper.count_jobs())
    """
    found = run_python(STALLED + source, tmp_path)
    assert found["statuses"] == [0] * 6
    assert found["jobs"]


@pytest.mark.parametrize("delay", [0, 0.01, 0.03])
def test_the_interpreter_exits_while_a_daemon_thread_keeps_it_busy(tmp_path, delay):
    source = """
    def work():
        while True:
            with stalled() as buffer:
                sum(map(len, buffer.drain_ready()))

    threading.Thread(target=work, daemon=True).start()
    while not helper.count_jobs():
        time.sleep(0.001)
    time.sleep(float(sys.argv[2]))
    report(jobs=helper.count_jobs())
    """
    assert run_python(STALLED + source, tmp_path, delay)["jobs"]


@pytest.mark.unsanitized  # ThreadSanitizer takes signals itself
def test_it_takes_no_signal_that_the_program_waits_for(tmp_path):
    source = """
    with stalled():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.05)
        report(signal=signal.sigwait([signal.SIGTERM]).name, jobs=helper.count_jobs())
    """
    found = run_python(STALLED + source, tmp_path)
    assert found["signal"] == "SIGTERM"
    assert found["jobs"]
