"""Sorts that are large enough to share their work with the helper thread."""

import errno
import functools
import itertools
import operator
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.common import KIB, MIB, allowed_growth, failing, run_python

from ocspill import ExternalSorter, SpillIOError, SpillPolicy, SpillPool, external_sorted
from ocspill._core.base import helper, syscalls

pytestmark = pytest.mark.usefixtures("two_cores")

BUDGET = 9 * MIB  # a little more than the least at which every step uses the thread
SIZE = 60
COUNT = 400_000  # three runs and a chunk
FIRST = operator.itemgetter(0)


def split(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@functools.cache
def sample():
    """Packed records, and the same in order."""
    data = random.Random(1).randbytes(SIZE * COUNT)
    return data, b"".join(sorted(split(data, SIZE)))


def sort_packed(data, policy, size=SIZE, **options):
    with ExternalSorter(policy, record_size=size, **options) as sorter:
        sorter.add_packed(data)
        return b"".join(sorter.sorted_packed())


def jobs_during(call, *args):
    before = helper.count_jobs()
    call(*args)
    return helper.count_jobs() - before


def test_the_thread_takes_part_in_both_input_and_output():
    def count_jobs():
        with ExternalSorter(SpillPolicy(BUDGET), record_size=SIZE) as sorter:
            adding = jobs_during(sorter.add_packed, sample()[0])
            return adding, jobs_during(list, sorter.sorted_packed())

    # The caller takes back a job that the thread is slow to begin.
    assert any(all(count_jobs()) for _ in range(20))
    helper.assume_cores(1)
    assert count_jobs() == (0, 0)


def test_a_small_sort_has_no_use_for_it():
    assert jobs_during(sort_packed, sample()[0][: 5000 * SIZE], SpillPolicy(BUDGET)) == 0


SHAPES = {
    "repeats": lambda rng, count, size: rng.choices(
        split(rng.randbytes(size * 9000), size), k=count
    ),
    "in order": lambda _, count, size: [(n // 2).to_bytes(size, "big") for n in range(count)],
    "three values": lambda rng, count, size: rng.choices(
        [b"\0" * size, b"a" * size, b"\xff" * size], k=count
    ),
    "skewed": lambda rng, count, size: [
        (rng.getrandbits(8 * size) >> rng.randrange(8 * size)).to_bytes(size, "big")
        for _ in range(count)
    ],
    "one byte apart": lambda rng, count, size: rng.choices(
        [bytes(at) + bytes([n]) + bytes(size - at - 1) for at in range(size) for n in range(9)],
        k=count,
    ),
}


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ("repeats", 3),
        ("repeats", 64),
        ("in order", 48),
        ("three values", 40),
        ("skewed", 20),
        ("one byte apart", 32),
    ],
)
def test_records_of_one_size_come_out_as_from_sorted(shape, size):
    records = SHAPES[shape](random.Random(2), 9 * MIB // (size + 16), size)
    data, ordered = b"".join(records), sorted(records)
    for cores, unique, reverse in [(2, 0, 0), (2, 1, 1), (2, 1, 0), (1, 0, 1)]:
        helper.assume_cores(cores)
        expected = list(dict.fromkeys(ordered)) if unique else ordered
        found = sort_packed(data, SpillPolicy("4M"), size, unique=unique, reverse=reverse)
        assert found == b"".join(expected[:: -1 if reverse else 1])


@pytest.mark.parametrize("unique", [False, True])
def test_items_of_any_size_keep_their_order_among_equal_keys(unique):
    rng = random.Random(3)
    items = [
        (rng.randrange(30_000), n, bytes(200 * KIB if n % 9000 < 2 else 90)) for n in range(90_000)
    ]
    expected = sorted(items, key=FIRST)
    if unique:
        expected = [next(group) for _, group in itertools.groupby(expected, FIRST)]
    output = external_sorted(items, key=FIRST, unique=unique, policy=SpillPolicy(BUDGET))
    assert output.stats.spill_runs > 0
    assert list(output) == expected


@pytest.mark.parametrize(
    ("call", "code", "places"),
    [
        ("write", errno.ENOSPC, (1, 9, 40)),
        ("read", errno.EIO, (1, 9, 200, 700)),
        ("allocate", errno.ENOMEM, (2, 5, 15, 18, 21)),
    ],
)
def test_a_call_that_fails_while_the_thread_is_busy_can_be_repeated(call, code, places):
    data, expected = sample()
    failures = 0

    def persevere(step, *args):
        nonlocal failures
        try:
            return step(*args)
        except (SpillIOError, MemoryError):
            failures += 1
            syscalls.clear_fault()
            return step(*args)

    for nth in places:
        with (
            ExternalSorter(SpillPolicy(BUDGET), record_size=SIZE) as sorter,
            failing([call], code, nth=nth, persistent=True),
        ):
            persevere(sorter.add_packed, data)
            output = persevere(sorter.sorted_packed)
            assert b"".join(iter(functools.partial(persevere, next, output, b""), b"")) == expected
    assert failures == len(places)


def test_threads_that_sort_at_once_share_it():
    data, expected = sample()
    with ThreadPoolExecutor(3) as threads:
        outputs = threads.map(sort_packed, [data] * 3, [SpillPolicy(BUDGET)] * 3)
        assert all(output == expected for output in outputs)


def test_a_sorter_of_a_pool_gives_way_during_its_output():
    data, expected = sample()
    with SpillPool("32M") as pool, ExternalSorter(pool, record_size=SIZE) as sorter:
        sorter.add_packed(data)
        output = sorter.sorted_packed()
        first, held = next(output), sorter.stats.memory_used
        assert sort_packed(data, pool) == expected
        assert sorter.stats.memory_used < held
        assert first + b"".join(output) == expected


def test_output_may_be_closed_while_batches_are_being_sorted():
    data, expected = sample()
    for pieces in (1, 5, 6):
        with ExternalSorter(SpillPolicy(BUDGET), record_size=SIZE) as sorter:
            sorter.add_packed(data)
            start = b"".join(itertools.islice(sorter.sorted_packed(), pieces))
        assert start
        assert expected.startswith(start)


PROGRAM = """
import os, random, signal, threading, ocspill
from ocspill._core.base import helper
helper.assume_cores(2)
data = random.Random(1).randbytes(20 * MIB)

def new_sorter():
    return ocspill.ExternalSorter(ocspill.SpillPolicy("9M"), record_size=32)

def sort_all():
    with new_sorter() as sorter:
        sorter.add_packed(data)
        return b"".join(sorter.sorted_packed())
"""


@pytest.mark.unsanitized
def test_a_fork_leaves_both_processes_able_to_sort():
    assert run_python(
        PROGRAM
        + """
expected, sorter = sort_all(), new_sorter()
sorter.add_packed(data)
output = sorter.sorted_packed()
first = next(output)
if not (child := os.fork()):
    del output, sorter
    os._exit(sort_all() != expected)
report(is_whole=first + b"".join(output) == expected, child=os.waitpid(child, 0)[1])
sorter.close()
"""
    ) == {"is_whole": True, "child": 0}


def test_exit_does_not_wait_for_a_daemon_thread_that_sorts():
    assert run_python(
        PROGRAM
        + """
has_sorted = threading.Event()

def sort_forever():
    while sort_all():
        has_sorted.set()

threading.Thread(target=sort_forever, daemon=True).start()
report(has_sorted=has_sorted.wait())
sort_all()
"""
    ) == {"has_sorted": True}


def test_interrupted_calls_lose_nothing():
    outcome = run_python(
        PROGRAM
        + """
def interrupt(number, frame):
    if frame.f_code is attempt.__code__:
        raise KeyboardInterrupt

def attempt(call, argument, delay):
    signal.setitimer(signal.ITIMER_REAL, delay)
    call(argument)

def persevere(call, argument, is_done):
    delay, interrupts = 0.001, 0
    while True:
        try:
            attempt(call, argument, delay)
            return interrupts
        except KeyboardInterrupt:
            delay, interrupts = 1.5 * delay, interrupts + 1
            if is_done():
                return interrupts

signal.signal(signal.SIGALRM, interrupt)
with new_sorter() as sorter:
    interrupts = persevere(sorter.add_packed, data, lambda: sorter.stats.items)
    pieces = []
    persevere(pieces.extend, sorter.sorted_packed(), lambda: False)
signal.setitimer(signal.ITIMER_REAL, 0)
report(interrupts=interrupts, is_whole=b"".join(pieces) == sort_all())
"""
    )
    assert outcome["interrupts"] > 0
    assert outcome["is_whole"]


@pytest.mark.unsanitized
def test_its_buffers_fit_in_the_budget():
    outcome = run_python(
        PROGRAM
        + """
growth = watch_rss()
with new_sorter() as sorter:
    for _ in range(12):  # almost as many runs as can be read beside the last chunk
        sorter.add_packed(data)
    report(size=sum(map(len, sorter.sorted_packed())), growth=growth())
"""
    )
    assert outcome["size"] == 12 * 20 * MIB
    assert outcome["growth"] <= allowed_growth(BUDGET)
