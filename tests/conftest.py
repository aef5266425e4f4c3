import gc
import os
import signal
import threading

import pytest
from hypothesis import HealthCheck, settings
from support.histories import Repo, random_history

from ocspill._core.base import helper, syscalls

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the children that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _resources():
    return set(os.listdir("/proc/self/fd")), set(threading.enumerate())


@pytest.fixture(autouse=True)
def _clean_process(monkeypatch):
    """Starts each test without spill settings, and fails one that leaks a descriptor or thread."""
    for name in [name for name in os.environ if name.startswith("OC_RSYNC_SPILL_")]:
        monkeypatch.delenv(name)
    descriptors, threads = _resources()
    yield
    syscalls.clear_fault()
    if len(_resources()[0]) > len(descriptors):
        gc.collect()
    now_descriptors, now_threads = _resources()
    assert len(now_descriptors) <= len(descriptors), "a descriptor was left open"
    for thread in now_threads - threads:
        thread.join(2)  # a map that was dropped does not wait for its workers
    assert _resources()[1] <= threads, "a thread was left running"


@pytest.fixture
def two_cores():
    helper.assume_cores(2)
    yield
    helper.assume_cores(0)


@pytest.fixture
def repo(tmp_path):
    return Repo(tmp_path / "repo")


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return random_history(Repo(tmp_path_factory.mktemp("history") / "repo"), seed=0)


@pytest.fixture(scope="session")
def shared_path(tmp_path_factory):
    """The parent of the contract suite's places, which share one git repository."""
    return tmp_path_factory.mktemp("places")
