"""The first call and the warm call of this checkout over those of another, such as a release.

git worktree add ../release COMMIT
python -m benchmarks.speed.cost ../release auto --cells single front
python -m benchmarks.speed.cost ../release rlpso ncopso swpso alsqe acpso --cells sphere

In each round both checkouts get a new process, with no programs on disk, and take turns call by
call. A warm time is the mean over several keys, as one run's generations vary much between keys.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import describe_machine, print_table

CELLS = {  # the function, its argument, the runs, the budget and the warm calls
    "single": ("rastrigin", 10, 1, 10_000, 24),
    "sphere": ("sphere", 30, 30, 100_000, 3),
    "rastrigin": ("rastrigin", 30, 30, 100_000, 3),
    "front": ("zdt", 1, 1, 10_000, 4),
}
USUAL_CELLS = ["single", "sphere", "rastrigin"]  # which every variant can solve
# It makes one call for each key that it reads, and prints the seconds.
TIMING = """
import json, sys, time
import jax
jax.config.update("jax_enable_x64", True)
import jaxpso
from jaxpso import functions
from jaxpso._compile import background

variant, name, argument, runs, budget = json.loads(sys.argv[1])
problem = getattr(functions, name)(argument)
if problem.n_objectives == 1:
    problem = functions.shifted(problem, 0)
print("ready", flush=True)
for key in map(int, sys.stdin):
    started = time.perf_counter()
    jax.block_until_ready(jaxpso.run(variant, problem, key, runs, max_evals=budget).best_f)
    seconds = time.perf_counter() - started
    background.finish()
    print(seconds, flush=True)
"""


def started(checkout: Path, settings: list[Any]) -> Any:
    """A process that has imported a checkout's jaxpso, and waits for keys."""
    # `-c` puts the working directory first on the path.
    process: Any = subprocess.Popen(
        [sys.executable, "-c", TIMING, json.dumps(settings)],
        cwd=checkout,
        env=os.environ | {"JAXPSO_CACHE": "off"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    process.stdout.readline()
    return process


def seconds(process: Any, key: int) -> float:
    """The time of one call in a process from `started`."""
    print(key, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def one_round(checkouts: list[Path], variant: str, cell: str) -> np.ndarray:
    """A row for each checkout, with the seconds of its first call and of a warm one."""
    *job, n_warm_calls = CELLS[cell]
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(started(each, [variant, *job])) for each in checkouts]
        calls = [[seconds(each, key) for each in processes] for key in range(1 + n_warm_calls)]
    return np.column_stack([calls[0], np.mean(calls[1:], axis=0)])


def compare(other: Path, variant: str, cell: str, rounds: int) -> list[str]:
    checkouts = [Path(__file__).parents[2], other]
    timings = [one_round(checkouts, variant, cell) for _ in range(rounds)]
    ours, theirs = np.median(timings, axis=0)
    columns = zip(ours, theirs, ours / theirs, strict=True)
    return [variant, cell, *(f"{figure:.3g}" for column in columns for figure in column)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=USUAL_CELLS)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if not (arguments.other / "jaxpso").is_dir():
        parser.error(f"{arguments.other} is not a checkout of jaxpso")
    print(describe_machine())
    print_table(
        ["Variant", "Cell", "First call", "Other's", "Ratio", "Warm", "Other's", "Ratio"],
        (
            compare(arguments.other, variant, cell, arguments.rounds)
            for variant in arguments.variants
            for cell in arguments.cells
        ),
    )


if __name__ == "__main__":
    main()
