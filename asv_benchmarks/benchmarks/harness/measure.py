"""Runs a contender in a fresh process, and watches its disk use from outside."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Figures = dict[str, float]  # time, memory, disk, and the contender's own counters
T = TypeVar("T")

REPEATS = int(os.environ.get("OCSPILL_BENCH_REPEATS") or 3)
SCRATCH = os.environ.get("TMPDIR") or "/var/tmp"  # /tmp is often RAM
SAMPLE_SECONDS = 0.003  # at page-cache speed, misses at most about 10 MiB of a peak


class ContenderError(Exception):
    """A contender crashed, or its output was wrong."""


def take_turns(entrants: Iterable[T], rounds: int) -> Iterator[T]:
    """Interleaved, so that a slow minute on the machine falls on every contender alike.

    Shuffled, since a virtual machine hands back its free memory every few seconds. In a fixed
    order, the same contender could meet that each time.
    """
    order, chance = list(entrants), random.Random(0)
    for _ in range(rounds):
        yield from chance.sample(order, len(order))


def measure(area: str, workload: str, contender: str) -> Figures:
    with tempfile.TemporaryDirectory(prefix="ocspill-bench-", dir=SCRATCH) as name:
        directory = Path(name).resolve()
        spill_dir, result, log = directory / "spill", directory / "result", directory / "log"
        workdir = directory / "work"
        spill_dir.mkdir()
        workdir.mkdir()
        search_path = [str(Path(__file__).resolve().parents[2]), os.environ.get("PYTHONPATH")]
        env = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(filter(None, search_path)),
            "TMPDIR": str(spill_dir),
            "OPENBLAS_NUM_THREADS": "1",  # NumPy's idle threads would spin on the other cores
        }
        command = [sys.executable, "-m", f"{__package__}.child", area, workload, contender]
        with log.open("wb") as output:
            child = subprocess.Popen(
                [*command, spill_dir, result], cwd=workdir, env=env, stdout=output, stderr=output
            )
        peak_disk = 0
        try:
            while child.poll() is None:
                peak_disk = max(peak_disk, disk_use(child.pid, spill_dir))
                time.sleep(SAMPLE_SECONDS)
        finally:
            child.kill()
            child.wait()
        if child.returncode:
            raise ContenderError(
                f"{contender} ended {workload} with status {child.returncode}:\n{log.read_text()}"
            )
        return {**json.loads(result.read_text()), "peak_disk": peak_disk}


def disk_use(pid: int, directory: Path) -> int:
    """Bytes allocated to the files under `directory`, the unnamed ones of `pid` included."""
    paths = [os.path.join(root, name) for root, _, names in os.walk(directory) for name in names]
    blocks = {}
    with suppress(OSError):  # the process may end, and a file may go, at any moment
        paths += [entry.path for entry in os.scandir(f"/proc/{pid}/fd")]
    for path in paths:
        with suppress(OSError):
            if not path.startswith("/proc/") or os.readlink(path).startswith(f"{directory}/"):
                status = os.stat(path)
                blocks[status.st_ino] = status.st_blocks
    return 512 * sum(blocks.values())


def summarize(runs: Sequence[Figures], pick: Callable[[Iterable[float]], float] = min) -> Figures:
    """Noise only adds time, so the best time stands; for every other figure the worst does."""
    worst = {name: max(run[name] for run in runs) for name in runs[0]}
    return worst | {name: pick(run[name] for run in runs) for name in ("time", "cpu")}
