"""`make figures`: measures the rows of docs/performance.md again, and writes them in place.

A row is its own specification. It names a workload, perhaps "as" which contender, and a peer,
which is a contender of that workload or else another workload.
"""

import argparse
import re
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

from .compare import discover, matches
from .machine import describe_machine
from .measure import REPEATS, ContenderError, Figures, measure, summarize, take_turns
from .workload import MIB, SCALE

PAGE = Path(__file__).resolve().parents[3] / "docs/performance.md"
ROW = re.compile(r"^(\| `(\w+\.\w+)`(?: as `(\S+)`)? \| `(\S+)` \|)(.*)\|$", re.MULTILINE)
MACHINE = re.compile(r"^The machine is .*(\n.+)*", re.MULTILINE)

Entrant = tuple[str, str]  # a workload's full name, and one of its contenders


@dataclass(frozen=True)
class Row:
    head: str  # the text of its first two cells
    ours: Entrant
    peer: Entrant
    cells: list[str]  # seconds, time, CPU, and then RSS and disk as "ours / the peer's"


def read_rows() -> list[Row]:
    return [
        Row(
            head,
            (workload, contender or "ocspill"),
            (peer, "ocspill") if "." in peer else (workload, peer),
            [cell.strip() for cell in cells.split("|")],
        )
        for head, workload, contender, peer, cells in ROW.findall(PAGE.read_text())
    ]


def format_row(row: Row, ours: Figures, peer: Figures, size_ratio: float) -> str:
    def mebibytes(size: float) -> str:
        return f"{size / MIB:.1f}" if 0 < size < 100 * MIB else f"{size / MIB:,.0f}"

    cells = [
        f"{ours['time']:.2f}",
        *(f"{ours[name] / peer[name] / size_ratio:.2f}" for name in ("time", "cpu")),
        *(f"{mebibytes(ours[n])} / {mebibytes(peer[n])}" for n in ("rss_growth", "peak_disk")),
    ]
    return f"{row.head} {' | '.join(cells)} |"


def write_row(row: Row, line: str) -> None:
    PAGE.write_text(ROW.sub(lambda old: line if old[1] == row.head else old[0], PAGE.read_text()))
    print(line, flush=True)


def write_machine() -> bool:
    """Returns whether the page named another machine, or other versions."""
    old = PAGE.read_text()
    new = MACHINE.sub(lambda _: textwrap.fill(describe_machine(), 110), old)
    PAGE.write_text(new)
    return new != old


def refresh_workload(rows: list[Row], repeats: int) -> None:
    """The rows of one workload share their runs, and the contenders take turns."""
    known = {name: (area, workload) for area, name, workload in discover()}
    runs: dict[Entrant, list[Figures]] = {e: [] for row in rows for e in (row.peer, row.ours)}
    for name, contender in take_turns(runs, repeats):
        area, workload = known[name]
        runs[name, contender].append(measure(area, workload.name, contender))
    for row in rows:
        size_ratio = known[row.ours[0]][1].items / known[row.peer[0]][1].items
        ours, peer = summarize(runs[row.ours]), summarize(runs[row.peer])
        write_row(row, format_row(row, ours, peer, size_ratio))


def refresh(rows: list[Row], repeats: int) -> None:
    """The page is written after each workload, so a run that is cut short keeps what it has."""
    if SCALE != 1:
        sys.exit("The page describes the workloads at full size; unset OCSPILL_BENCH_SCALE.")
    if write_machine() and len(rows) < len(read_rows()):
        print("The page named another machine or other versions, so measure its other rows too.")
    failed = []
    for name in dict.fromkeys(row.ours[0] for row in rows):
        start = time.monotonic()
        try:
            refresh_workload([row for row in rows if row.ours[0] == name], repeats)
        except ContenderError as error:
            print(error, file=sys.stderr)
            failed.append(name)
        print(f"  {name} took {time.monotonic() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"These failed, and keep their old figures: {' '.join(failed)}")


def select_rows(patterns: list[str], skipped: list[str]) -> list[Row]:
    def is_named(row: Row, names: list[str]) -> bool:
        return matches([row.ours[0], *row.ours[0].split(".")], names)

    rows = read_rows()
    for pattern in [*patterns, *skipped]:
        if not any(is_named(row, [pattern]) for row in rows):
            sys.exit(f"No row of {PAGE} has a workload or an area named {pattern!r}.")
    return [r for r in rows if is_named(r, patterns) and not (skipped and is_named(r, skipped))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="make figures ARGS=", description=__doc__)
    parser.add_argument("workloads", nargs="*", help="as for make bench; by default every row")
    parser.add_argument("-r", "--repeats", type=int, default=REPEATS, help=f"default {REPEATS}")
    parser.add_argument("--skip", nargs="+", default=[], metavar="NAME", help="leave these out")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    refresh(select_rows(args.workloads, args.skip), args.repeats)


if __name__ == "__main__":
    main()
