"""While the caller has one large item, the helper thread reads the next."""

import errno
import os

import pytest
from support.backlogs import fill, payload, shuffled
from support.common import KIB, MIB, failing, spill_descriptors

from ocspill import CorruptSpillError, SpillableReorderBuffer, SpillIOError, SpillPolicy, SpillPool
from ocspill._core.base import helper

pytestmark = pytest.mark.usefixtures("two_cores")

SIZE = 640 * KIB
COUNT = 40
BUDGET = 4 * MIB
FIRST = 12  # of those that are surely on disk


def deliver(buffer, stop):
    for seq in range(buffer.next_expected, stop):
        assert buffer.next_in_order() == payload(seq, SIZE), seq
        assert buffer.stats.memory_used <= BUDGET


def draining(policy, order=range(1, COUNT)):
    """A buffer whose item FIRST is being read ahead."""
    buffer = SpillableReorderBuffer(policy)
    fill(buffer, [*order, 0], SIZE)
    deliver(buffer, FIRST)
    return buffer


@pytest.fixture
def buffer(tmp_path):
    with draining(SpillPolicy(BUDGET, tmp_path)) as buffer:
        yield buffer


def damage(directory, seq, shift):
    with open(spill_descriptors(directory)[0], "r+b") as file:
        contents = file.read()
        place = contents.index(payload(seq, SIZE)[:64]) + shift
        os.pwrite(file.fileno(), bytes([contents[place] ^ 1]), place)


@pytest.mark.parametrize("order", [range(1, COUNT), shuffled(range(1, COUNT))], ids=["one", "many"])
def test_the_coming_item_counts_against_the_budget(tmp_path, order):
    with draining(SpillPolicy(BUDGET, tmp_path), order) as buffer:
        counted = []
        for seq in range(FIRST, COUNT):
            counted.append(buffer.stats.memory_used // SIZE)
            deliver(buffer, seq + 1)
        assert counted.count(1) > len(counted) // 2
        assert buffer.stats.memory_used == buffer.stats.disk_used == 0


@pytest.mark.parametrize(("budget", "cores"), [(MIB, 2), (BUDGET, 1)])
def test_nothing_is_read_ahead_without_room_or_a_second_core(tmp_path, budget, cores):
    helper.assume_cores(cores)
    with draining(SpillPolicy(budget, tmp_path)) as buffer:
        assert buffer.stats.memory_used == 0


def test_a_coming_item_can_be_skipped(buffer):
    buffer.skip()
    assert buffer.stats.memory_used == 0
    deliver(buffer, COUNT)


@pytest.mark.parametrize("shift", [-20, -1, 100, SIZE], ids=["header", "length", "body", "crc"])
def test_damage_is_the_error_of_its_own_item(buffer, tmp_path, shift):
    damage(tmp_path, FIRST + 3, shift)
    deliver(buffer, FIRST + 3)
    for _ in range(2):
        with pytest.raises(CorruptSpillError) as caught:
            buffer.next_in_order()
        assert caught.value.sequence == FIRST + 3


def test_any_failed_read_loses_nothing(buffer):
    failures = 0
    for nth, seq in enumerate(range(FIRST, COUNT)):
        try:
            with failing(["read"], errno.EIO, nth=1 + nth % 9, persistent=True):
                deliver(buffer, seq + 1)
        except SpillIOError:
            failures += 1
            deliver(buffer, seq + 1)
    assert failures
    assert buffer.stats.memory_used == len(buffer) == 0


@pytest.mark.parametrize("mode", ["keep", "re-spill"])
def test_inserts_go_on_beside_it(tmp_path, mode):
    with draining(SpillPolicy(BUDGET, tmp_path, reclaim_mode=mode)) as buffer:
        for seq in range(COUNT, 2 * COUNT):
            fill(buffer, [seq], SIZE)
            assert buffer.stats.memory_used <= BUDGET
            deliver(buffer, buffer.next_expected + seq % 2)
        deliver(buffer, 2 * COUNT)


def test_a_pool_takes_its_memory_back(tmp_path):
    with SpillPool(SpillPolicy(BUDGET, tmp_path)) as pool:
        buffers = [draining(pool) for _ in range(8)]
        for seq in range(FIRST, COUNT):
            for buffer in buffers:
                deliver(buffer, seq + 1)
                assert pool.stats.memory_used <= BUDGET


def test_a_buffer_that_is_dropped_stops_the_reading(tmp_path):
    for _ in range(5):
        buffer = draining(SpillPolicy(BUDGET, tmp_path))
        with pytest.warns(ResourceWarning):
            del buffer
    assert not spill_descriptors(tmp_path)
