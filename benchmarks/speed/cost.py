"""The first call and the warm call of this checkout over those of another, such as a release.

git worktree add ../release COMMIT
python -m benchmarks.speed.cost ../release auto --cells single front
python -m benchmarks.speed.cost ../release rlpso ncopso swpso alsqe acpso --cells sphere

Each timing has a process of its own, with no programs on disk, and the checkouts take turns.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import describe_machine, print_table

CELLS = {  # the function, its argument, the runs and the budget
    "single": ("rastrigin", 10, 1, 10_000),
    "sphere": ("sphere", 30, 30, 100_000),
    "rastrigin": ("rastrigin", 30, 30, 100_000),
    "front": ("zdt", 1, 1, 10_000),
}
USUAL_CELLS = ["single", "sphere", "rastrigin"]  # which every variant can solve
TIMING = """
import json, sys, time
import jax
jax.config.update("jax_enable_x64", True)
import jaxpso
from jaxpso import functions

variant, name, argument, runs, budget = json.loads(sys.argv[1])
problem = getattr(functions, name)(argument)
if problem.n_objectives == 1:
    problem = functions.shifted(problem, 0)
seconds = []
while len(seconds) < 2 or sum(seconds[1:]) < 1:
    started = time.perf_counter()
    jax.block_until_ready(jaxpso.run(variant, problem, 0, runs, max_evals=budget).best_f)
    seconds.append(time.perf_counter() - started)
print(json.dumps([seconds[0], min(seconds[1:])]))
"""


def seconds(checkout: Path, variant: str, cell: str) -> list[float]:
    command = [sys.executable, "-c", TIMING, json.dumps([variant, *CELLS[cell]])]
    # `-c` puts the working directory first on the path.
    done = subprocess.run(
        command,
        cwd=checkout,
        env=os.environ | {"JAXPSO_CACHE": "off"},
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(done.stdout)


def compare(other: Path, variant: str, cell: str, rounds: int) -> list[str]:
    checkouts = Path(__file__).parents[2], other
    timings = [[seconds(each, variant, cell) for each in checkouts] for _ in range(rounds)]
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
