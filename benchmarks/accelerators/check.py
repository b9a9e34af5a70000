"""Check jaxpso's answers on JAX's default device against the CPU's, and time it there.

python -m benchmarks.accelerators.check
python -m benchmarks.accelerators.check --parts rlpso reference
python -m benchmarks.accelerators.check --write

On a CPU it forces a GPU's forms of the programs, and shrinks the timed jobs. It needs no network,
goes on after a failed part, and exits with 1 if any has failed.
"""

import argparse
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from benchmarks.accelerators import agreement, timing, workloads
from benchmarks.accelerators.processes import CAPTURE_LOOPS, ROOT, Failure, Launcher
from jaxpso._compile.background import cores

T = TypeVar("T")

GROUPS = {"answers": list(agreement.PARTS), "timings": list(timing.CELLS)}
MANUAL = ROOT / "docs" / "accelerators.md"
_MOST_PROCESSES = 8  # each takes about half a GB of a card's memory


class Report:
    """Prints each part's outcome as it comes, and remembers those that failed."""

    def __init__(self) -> None:
        self.failed: list[str] = []

    def attempt(self, name: str, part: Callable[[], T]) -> T | None:
        """What the part has found, or None if it failed."""
        started = time.monotonic()
        found = None
        try:
            found = part()
            outcome = f"ok      {name}: {found if isinstance(found, str) else ' | '.join(found)}"
        except Failure as failure:
            self.failed.append(name)
            outcome = f"FAILED  {name}: {failure}"
        print(f"{outcome} ({time.monotonic() - started:.0f} s)\n", end="", flush=True)
        return found


def check_answers(names: list[str], platform: str, launcher: Launcher, report: Report) -> None:
    """Run parts of `agreement` side by side, as they spend most of their time compiling."""
    count = 1 if platform == "tpu" else min(cores(), _MOST_PROCESSES)  # a TPU has one owner

    def attempt(name: str) -> None:
        report.attempt(name, lambda: agreement.PARTS[name](launcher))

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(attempt, names))


def time_cells(
    names: list[str], machine: timing.Machine, launcher: Launcher, report: Report
) -> str:
    """Time the cells one at a time, and return their table."""
    print(f"\n{' | '.join(timing.HEADER)}", flush=True)

    def row(name: str) -> list[str]:
        found = report.attempt(name, lambda: timing.row(timing.CELLS[name], machine, launcher))
        return found or [name, "failed", *[""] * (len(timing.HEADER) - 2)]

    return timing.table(list(map(row, names)), machine)


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [*GROUPS, *agreement.PARTS, *timing.CELLS]
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=names,
        default=list(GROUPS),
        metavar="PART",
        help=f"any of {', '.join(names)}; the first two stand for all of their kind",
    )
    parser.add_argument(
        "--minutes", type=float, default=7.8, help="after which the parts that are left fail"
    )
    parser.add_argument(
        "--capture-loops", action="store_true", help=f"check the answers with {CAPTURE_LOOPS}"
    )
    parser.add_argument(
        "--write",
        nargs="?",
        type=Path,
        const=MANUAL,
        metavar="PAGE",
        help="put the table of timings into the manual, or into a copy of its page",
    )
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> int:
    arguments = parse(argv)
    chosen = {name for part in arguments.parts for name in GROUPS.get(part, [part])}
    launcher = Launcher.within(60 * arguments.minutes)
    try:
        machine = timing.Machine(**launcher.call(workloads.machine))
    except Failure as failure:
        print(f"FAILED  JAX cannot use its device: {failure}")
        return 1
    print(machine.description, flush=True)
    if machine.platform == "cpu":
        print("JAX has found no accelerator, so a GPU's forms are forced on the CPU.", flush=True)
        launcher = launcher.with_settings(JAXPSO_FORMS="gpu")

    report = Report()
    answering = launcher.with_flags(CAPTURE_LOOPS) if arguments.capture_loops else launcher
    check_answers([n for n in agreement.PARTS if n in chosen], machine.platform, answering, report)
    if cells := [name for name in timing.CELLS if name in chosen]:
        table = time_cells(cells, machine, launcher, report)
        print(f"\n{table}\n", flush=True)
        if arguments.write:
            timing.write_into(arguments.write, table)

    print(f"{len(chosen) - len(report.failed)} of {len(chosen)} parts have passed.")
    if report.failed:
        print(f"To repeat the others: --parts {' '.join(report.failed)}")
    return 1 if report.failed else 0


if __name__ == "__main__":
    sys.exit(main())
