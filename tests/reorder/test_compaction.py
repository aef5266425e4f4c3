"""Far sequences that stay for long must not pin the space of all that passed beside them."""

import errno
import os

import pytest
from support.common import KIB, MIB, failing, run_python, spill_descriptors

from ocspill import CorruptSpillError, SpillableReorderBuffer, SpillIOError, SpillPolicy

ROUND = 600
FAR = 1 << 20


def straggler(number):
    return b"straggler %04d " % number * 10


def pass_round(buffer, number):
    """A stall, during which one far item arrives."""
    start = buffer.next_expected
    for seq in [*range(start + 1, start + ROUND), start]:
        buffer.insert(seq, bytes(2 * KIB))
        if seq == start + 50:
            buffer.insert(FAR + number, straggler(number))
    assert sum(1 for _ in buffer.drain_ready()) == ROUND


def skip_to_stragglers(buffer):
    for _ in range(FAR - buffer.next_expected):
        buffer.skip()


@pytest.mark.parametrize("cap", ["4M", "8M", "16M"])
def test_a_small_cap_is_not_filled_by_dead_space(tmp_path, cap):
    with SpillableReorderBuffer(SpillPolicy("64K", tmp_path, max_spill_bytes=cap)) as buffer:
        for number in range(200):
            pass_round(buffer, number)
        skip_to_stragglers(buffer)
        assert list(buffer.drain_ready()) == [straggler(number) for number in range(200)]


def test_a_damaged_run_is_left_out_and_reported_in_its_turn(tmp_path):
    with SpillableReorderBuffer(SpillPolicy("64K", tmp_path, max_spill_bytes="8M")) as buffer:
        for number in range(200):
            pass_round(buffer, number)
            if number == 2:
                with open(spill_descriptors(tmp_path)[0], "r+b") as file:
                    os.pwrite(file.fileno(), b"S", file.read().index(straggler(1)))
        assert buffer.stats.disk_used < 4 * MIB
        skip_to_stragglers(buffer)
        assert buffer.next_in_order() == straggler(0)
        with pytest.raises(CorruptSpillError, match=str(FAR + 1)):
            buffer.next_in_order()
        buffer.skip()
        assert list(buffer.drain_ready()) == [straggler(number) for number in range(2, 200)]


def test_merges_that_fail_half_way_lose_and_repeat_nothing(tmp_path):
    """Descending items that each make a run of their own pass the limit on runs."""
    count = 4400
    policy = SpillPolicy("1K", tmp_path, compression="zstd:1", max_spill_bytes="2M")
    with SpillableReorderBuffer(policy) as buffer:
        for seq in reversed(range(count)):
            item = b"%8d" % seq * 9 * KIB
            try:
                with failing(["read", "write"], errno.EIO, nth=1 + seq % 40):
                    buffer.insert(seq, item)
            except SpillIOError:
                buffer.insert(seq, item)
        assert [int(item[:8]) for item in buffer.drain_ready()] == list(range(count))


@pytest.mark.parametrize("stride", [1024, 1000])
def test_runs_whose_heads_have_the_same_low_bits(tmp_path, stride):
    """Descending items that each make a run of their own."""
    sequences = range(0, 200 * stride, stride)
    with SpillableReorderBuffer(SpillPolicy("1K", tmp_path, compression="zstd:1")) as buffer:
        for seq in reversed(sequences):
            buffer.insert(seq, b"%8d" % seq * 40 * KIB)
        for seq in sequences:
            assert buffer.next_in_order() == b"%8d" % seq * 40 * KIB
            for _ in range(stride - 1):
                assert buffer.next_in_order() is None
                buffer.skip()
        assert buffer.stats.disk_used == len(buffer) == 0


@pytest.mark.unsanitized
def test_runs_stay_in_order_when_the_interpreter_runs_out_of_memory(tmp_path):
    """A list that shrinks may allocate, and the core's own faults do not reach that."""
    pytest.importorskip("_testcapi")
    source = """
    import _testcapi
    from ocspill import *

    def item(seq):
        return bytes([seq]) * 280_000

    failures = 0
    for nth in range(30):
        with SpillableReorderBuffer(SpillPolicy("4K", sys.argv[1])) as buffer:
            for first in range(5, -1, -1):
                for seq in range(first, 18, 6):
                    buffer.insert(seq, item(seq))
            step, found, count = buffer.next_in_order, [None] * 9, 0
            _testcapi.set_nomemory(nth, nth + 1)
            while count < 9:
                try:
                    found[count] = step()
                    count += 1
                except MemoryError:
                    failures += 1
            _testcapi.remove_mem_hooks()
            for seq in range(31, 17, -1):
                buffer.insert(seq, item(seq))
            assert found + list(buffer.drain_ready()) == [item(seq) for seq in range(32)], nth
    report(failures=failures)
    """
    assert run_python(source, tmp_path)["failures"]
