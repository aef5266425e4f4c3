"""OffsetIndex against a sorted dict."""

import random

import pytest
from support.common import KIB, MIB, disk_held

from ocspill import ClosedError, OffsetIndex, SpillPolicy

LAST = 2**64 - 1
KEYS = {
    "dense": range(6000),
    "dense-at-the-top": range(LAST - 5999, LAST + 1),
    "every-other": range(0, 12_000, 2),
    "sparse": range(0, LAST, LAST // 6000),
    "clusters": [start * 10_007 + i for start in range(24) for i in range(1 + start * 23)],
}
ORDERS = {
    "ascending": list,
    "descending": lambda keys: list(reversed(keys)),
    "shuffled": lambda keys: random.Random(0).sample(list(keys), len(keys)),
    "inward": lambda keys: [keys[~(i // 2) if i % 2 else i // 2] for i in range(len(keys))],
    "interleaved": lambda keys: [key for lane in range(7) for key in keys[lane::7]],
}


@pytest.fixture
def index(tmp_path):
    with OffsetIndex(SpillPolicy(32 * KIB, dir=tmp_path)) as index:
        yield index


def assert_holds(index, keys):
    pairs = [(key, LAST - key) for key in sorted(keys)]
    assert list(index.items()) == pairs
    assert (len(index), index.min(), index.max()) == (len(pairs), pairs[0], pairs[-1])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", KEYS)
def test_fill_thin_out_refill_and_empty(index, tmp_path, shape, order):
    keys = ORDERS[order](KEYS[shape])
    for key in keys:
        index.put(key, LAST - key)
    assert_holds(index, keys)
    assert index.stats.bytes_written > 0
    kept = set(keys[::5])
    assert all(index.pop(key) == LAST - key for key in keys if key not in kept)
    assert_holds(index, kept)
    assert {key for key in keys if key in index} == kept
    for key in reversed(keys):
        index[key] = LAST - key
    assert_holds(index, keys)
    assert all(index.pop(key) == LAST - key for key in keys)
    assert (len(index), index.min(), index.max()) == (0, None, None)
    assert index.stats.disk_used == disk_held(tmp_path) == 0


@pytest.mark.parametrize("budget", ["200K", "4M"])
@pytest.mark.parametrize("first", [0, LAST - 39_999])
def test_many_dense_leaves_come_and_go(tmp_path, budget, first):
    """With 32 nodes in memory, the tree remembers its dense leaves."""
    keys = ORDERS["shuffled"](range(first, first + 40_000))
    kept = {key for key in keys if key // 500 % 3 == 0 or key % 7 == 0}
    strays = [key ^ 1 << 40 for key in keys[:300]]
    with OffsetIndex(SpillPolicy(budget, dir=tmp_path)) as index:
        for key in keys:
            index[key] = LAST - key
        assert_holds(index, keys)
        assert all(index.pop(key) == LAST - key for key in keys if key not in kept)
        for key in strays:  # these turn thinned leaves sparse
            index[key] = LAST - key
        assert {key for key in keys if key in index} == kept
        assert_holds(index, [*kept, *strays])
        assert all(index.pop(key) == LAST - key for key in kept)
        for key in keys:
            index[key] = LAST - key
        assert_holds(index, keys + strays)


@pytest.mark.parametrize("order", ["ascending", "descending", "shuffled"])
def test_a_three_level_tree_is_paged_within_its_cap(index, order):
    keys = ORDERS[order](range(0, 80_000 * 1000, 1000))  # more than 254 leaves of 254
    for key in keys:
        index[key] = LAST - key
    assert index.stats.memory_used <= 64 * KIB
    assert index.stats.disk_used > MIB
    assert_holds(index, keys)
    assert index.stats.memory_used <= 64 * KIB
    assert all(index.pop(key) == LAST - key for key in sorted(keys))
    assert index.stats.entries == index.stats.disk_used == 0


def test_consecutive_keys_are_cheap_and_spilling_can_be_off():
    with OffsetIndex(SpillPolicy()) as index:
        for key in range(100_000):
            index[key] = key
        assert index.stats.memory_used < 9 * 100_000
        assert index.stats.bytes_written == 0


def test_mapping_calls(index):
    index[0], index[LAST] = 0, LAST
    assert (index[0], index.get(LAST), 0 in index, list(index)) == (0, LAST, True, [0, LAST])
    assert (index.get(1), index.get(1, "none"), index.pop(1, None)) == (None, "none", None)
    for call in (index.pop, index.__getitem__, index.__delitem__):
        with pytest.raises(KeyError):
            call(1)
    index[0] = 5
    del index[LAST]
    assert list(index.items()) == [(0, 5)]


@pytest.mark.parametrize(
    ("start", "stop"), [(0, 0), (3, 4), (4, 6), (499, 1501), (9, 3), (2000, 2**70), (LAST, LAST)]
)
def test_ranges_are_half_open(index, start, stop):
    keys = [*range(0, 3000, 3), LAST]
    for key in keys:
        index[key] = key
    assert list(index.items(start, stop)) == [(key, key) for key in keys if start <= key < stop]


def test_iteration_follows_changes(index):
    index[1] = index[2] = index[3] = 0
    keys = iter(index)
    assert next(keys) == 1
    del index[2]
    index[0] = index[4] = 0
    assert list(keys) == [3, 4]


@pytest.mark.parametrize(
    ("bad", "error"), [(-1, OverflowError), (2**64, OverflowError), (1.0, TypeError)]
)
def test_only_u64_is_stored(index, bad, error):
    with pytest.raises(error, match="key"):
        index.put(bad, 0)
    with pytest.raises(error, match="value"):
        index.put(0, bad)
    assert len(index) == 0


def test_close_is_repeatable_and_final(index):
    index[1] = 1
    index.close()
    index.close()
    with pytest.raises(ClosedError):
        index.get(1)
