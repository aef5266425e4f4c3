"""`make bench`: runs each workload's contenders in turn, and prints their times as ratios."""

import argparse
import os
import pkgutil
import platform
import statistics
import sys
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from importlib import import_module

from .measure import REPEATS, SCRATCH, ContenderError, Figures, measure, summarize, take_turns
from .workload import MIB, Workload

HEADLINES = ["reorder.withheld", "parallel.stragglers", "sorting.ids"]
HEADINGS = ("time s", "spread", "ns/item", "ratio", "CPU s", "RSS MiB", "over budget", "disk MiB")
ROW = "  {:<22}{:>8}{:>8}{:>12}{:>8}{:>8}{:>10}{:>13}{:>10}  {}"


def discover() -> Iterator[tuple[str, str, Workload]]:
    """Yields each workload after its module's name and its own full name."""
    root = import_module(__package__.rpartition(".")[0])
    for info in pkgutil.iter_modules(root.__path__):
        module = import_module(f"{root.__name__}.{info.name}")
        for workload in getattr(module, "WORKLOADS", ()):
            yield module.__name__, f"{info.name}.{workload.name}", workload


def matches(names: Sequence[str], patterns: Sequence[str] | None) -> bool:
    return not patterns or any(fnmatchcase(n, p) for n in names for p in patterns)


def compare(area: str, workload: Workload, names: list[str], args: argparse.Namespace) -> None:
    runs: dict[str, list[Figures]] = {n: [] for n in names if workload.contender(n).installed}
    for name in take_turns(runs, args.repeats):
        runs[name].append(measure(area, workload.name, name))

    pick = statistics.median if args.median else min
    summaries = {name: summarize(results, pick) for name, results in runs.items()}
    baseline = summaries.get(workload.contenders[0].name)
    print(ROW.format("", *HEADINGS, ""))
    for name in names:
        if name not in runs:
            print(f"  {name:<22}skipped: not installed")
            continue
        figures, times = summaries[name], [run["time"] for run in runs[name]]
        row = ROW.format(
            name,
            f"{figures['time']:.3f}",
            f"{max(times) / min(times) - 1:.0%}",
            f"{figures['time'] / workload.items * 1e9:,.0f}",
            f"{figures['time'] / baseline['time']:.2f}" if baseline else "-",
            f"{figures['cpu']:.3f}",
            f"{figures['rss_growth'] / MIB:.1f}",
            f"{figures['rss_over_budget'] / MIB:+.1f}",
            f"{figures['peak_disk'] / MIB:.1f}",
            " ".join(f"{key}={figures[key]}" for key in workload.counters if key in figures),
        )
        print(row.rstrip())


def goals(workload: Workload) -> str:
    memory = f"RSS growth <= {1.1 * workload.budget / MIB + 8:.1f} MiB + the items in hand"
    if workload.target is None:
        return memory
    return f"time <= {workload.target:.2f} x {workload.contenders[0].name}, {memory}"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="make bench ARGS=",
        description="Compare ocspill with its peers, each run in a fresh process.",
        epilog="Names may be globs. OCSPILL_BENCH_SCALE=0.01 shrinks every workload, and TMPDIR "
        "chooses the disk.",
    )
    parser.add_argument(
        "workloads",
        nargs="*",
        help="AREA, WORKLOAD or AREA.WORKLOAD; * is all, which takes an hour or more. "
        f"The default is {', '.join(HEADLINES)}",
    )
    parser.add_argument("-c", "--contenders", type=lambda text: text.split(","), metavar="A,B")
    parser.add_argument("-r", "--repeats", type=int, default=REPEATS, help=f"default {REPEATS}")
    parser.add_argument("--median", action="store_true", help="the median time, not the best")
    parser.add_argument("--list", action="store_true", help="name what would run")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not args.workloads and not args.list:
        args.workloads = HEADLINES
    return args


def main() -> None:
    args = parse_arguments()
    chosen = []
    for area, full_name, workload in discover():
        names = [c.name for c in workload.contenders if matches([c.name], args.contenders)]
        if names and matches([full_name, *full_name.split(".")], args.workloads):
            chosen.append((area, full_name, workload, names))
    if not chosen:
        sys.exit("No workload has those names; --list shows them all.")
    if args.list:
        for _, full_name, _, names in chosen:
            print(f"{full_name}: {', '.join(names)}")
        return

    print(
        f"Python {platform.python_version()}, {platform.platform()}, {os.cpu_count()} cores, "
        f"files in {SCRATCH}; {'median' if args.median else 'best'} of {args.repeats}"
    )
    for area, full_name, workload, names in chosen:
        print(f"\n{full_name}: {workload.title}\n  target: {goals(workload)}", flush=True)
        try:
            compare(area, workload, names, args)
        except ContenderError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
