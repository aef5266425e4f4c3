"""In a long stall, shuffled bytes wait unsorted for the next batch."""

import errno

import pytest
from support.backlogs import drain_through, fill, fill_until_refused, payload, payloads, shuffled
from support.common import MIB, failing

from ocspill import SequenceError, SpillableReorderBuffer, SpillPolicy, SpillPool

BUDGET = 3 * MIB  # a smaller one has no pile
COUNT = 15_000  # about three budgets, so that it ends with a pile and runs


@pytest.fixture
def buffer(tmp_path):
    with SpillableReorderBuffer(SpillPolicy(BUDGET, tmp_path)) as buffer:
        yield buffer


def test_what_waits_in_memory_counts_as_memory(buffer):
    for seq in shuffled(range(1, COUNT)):
        buffer.insert(seq, payload(seq))
        stats = buffer.stats
        assert (len(buffer) - stats.spilled_items) * 600 <= stats.memory_used <= BUDGET
    drain_through(buffer, COUNT, range(1, COUNT))
    assert buffer.stats.memory_used == buffer.stats.disk_used == 0


def test_a_duplicate_is_refused_wherever_the_first_is(buffer):
    fill(buffer, shuffled(range(1, COUNT)))
    for seq in range(1, COUNT):
        with pytest.raises(SequenceError, match="already held"):
            buffer.insert(seq, b"again")
    drain_through(buffer, COUNT, range(1, COUNT))


def test_the_nearest_items_stay_in_memory(buffer):
    fill(buffer, shuffled(range(1, 2 * COUNT)))
    with failing(("read",), errno.EIO, persistent=True):
        fill(buffer, [0])
        assert [buffer.next_in_order() for _ in range(16)] == payloads(range(16))


def test_stalls_may_follow_each_other_with_skips_and_objects(buffer):
    def item(seq):
        return (seq, payload(seq)) if seq % 5000 == 7 else payload(seq)

    gaps = [0, COUNT // 2, COUNT]
    order = shuffled(sorted(set(range(3 * COUNT)) - set(gaps)))
    for gap, end in zip(gaps, [*gaps[1:], 3 * COUNT], strict=True):
        # Those of this stretch that have not come yet, and a share of the later ones.
        now = {*order[:COUNT], *(seq for seq in order if seq < end)}
        for seq in [*(seq for seq in order if seq in now), gap]:
            buffer.insert(seq, item(seq))
        order = [seq for seq in order if seq not in now]
        for seq in range(gap, end):
            if seq % 7 == 3:
                buffer.skip()
            else:
                assert buffer.next_in_order() == item(seq)
    assert len(buffer) == buffer.stats.memory_used == 0


def test_sequences_may_be_far_apart(buffer):
    near = range(1, COUNT)
    fill(buffer, shuffled([*near, *(seq << 50 for seq in range(1, 1 << 14, 9))]))
    fill(buffer, [0])
    assert list(buffer.drain_ready()) == payloads(range(COUNT))


@pytest.mark.parametrize("nth", [1, 3, 6])
def test_a_disk_that_fills_during_a_batch_loses_nothing(buffer, nth):
    order = shuffled(range(1, 2 * COUNT))
    fill(buffer, order[:COUNT])
    with failing(("write",), errno.ENOSPC, nth=nth, persistent=True):
        accepted, error = fill_until_refused(buffer, order[COUNT:])
        assert error.errno == errno.ENOSPC
        assert BUDGET - 1000 < buffer.stats.memory_used <= BUDGET
        drain_through(buffer, 2 * COUNT, order[:COUNT] + accepted)


def test_it_gives_way_in_a_pool(tmp_path):
    with SpillPool(SpillPolicy(4 * MIB, tmp_path)) as pool:
        first, second = SpillableReorderBuffer(pool), SpillableReorderBuffer(pool)
        fill(first, shuffled(range(1, 17_000)))
        assert first.stats.memory_used > 2 * MIB
        fill(second, shuffled(range(1, COUNT)))
        assert first.stats.memory_used <= 2 * MIB
        drain_through(first, 17_000, range(1, 17_000))
        drain_through(second, COUNT, range(1, COUNT))


@pytest.mark.parametrize(("size", "batches"), [(16 << 10, 2), (256 << 10, 1)])
def test_one_batch_of_large_items_is_enough_to_stay_open(tmp_path, size, batches):
    with SpillableReorderBuffer(SpillPolicy("4M", tmp_path)) as buffer:
        for seq in range(1, (16 << 20) // size):
            buffer.insert(seq, bytes(size))
        assert buffer.stats.spill_events == batches
