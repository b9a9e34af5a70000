"""Time and memory with several objectives, for 10,000 evaluations.

pip install ".[bench]"
python -m benchmarks.speed.fronts pymoo   # 30 runs of ours against 30 of pymoo's
python -m benchmarks.speed.fronts memory  # for fronts of 100 and 1,000 points

pymoo gets its own vectorised problems, and makes one run after another. Ours are in float64 too.
"""

import argparse
import functools
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax

import jaxpso
from benchmarks.harness import describe_machine, print_table, race, seconds
from benchmarks.quality.fronts import algorithm
from benchmarks.speed.scaling import peak_bytes
from jaxpso.functions import dtlz, zdt

RUNS, BUDGET = 30, 10_000
VARIANTS = "nsga2", "smpso", "cmopso", "auto"


def ours(name: str, problem: jaxpso.Problem, runs: int = RUNS) -> Any:
    return jaxpso.run(name, problem, 0, runs, max_evals=BUDGET).archive.f


def theirs(name: str, problem: jaxpso.Problem, runs: int) -> None:
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    task = get_problem(name, n_var=problem.dim)
    for seed in range(runs):
        minimize(task, algorithm("nsga3", task.n_obj), ("n_eval", BUDGET), seed=seed)


def against_pymoo() -> Iterator[list[str]]:
    for name, problem in {"zdt1": zdt(1), "dtlz2": dtlz(2)}.items():
        theirs(name, problem, 1)  # for its imports
        peer = seconds(functools.partial(theirs, name, problem, RUNS))
        times = race({each: functools.partial(ours, each, problem) for each in VARIANTS}, 3)
        yield [name, "pymoo", "", f"{peer:.1f}", ""]
        for variant, (cold, warm, _) in times.items():
            yield [name, f"`{variant}`", f"{cold:.1f}", f"{warm:.2f}", f"{peer / warm:.1f}"]


def alone(m: int, size: int, runs: int) -> float:
    """The process's peak memory."""
    jax.block_until_ready(ours("auto", dtlz(2, 12, m).replace(front_size=size), runs))
    return peak_bytes()


def memory() -> Iterator[list[str]]:
    for m in (2, 3, 10):
        command = [sys.executable, "-m", __spec__.name, "memory", "--alone", str(m)]
        cases = ("100", "4"), ("1000", "4")
        peaks = [json.loads(subprocess.check_output([*command, *case])) for case in cases]
        yield [str(m), *(f"{peak / 1e9:.2f}" for peak in peaks)]


def main() -> None:
    tables: dict[str, Any] = {
        "pymoo": (["Problem", "Optimizer", "First call, s", "Warm, s", "Ratio"], against_pymoo),
        "memory": (["Objectives", "4 fronts of 100, GB", "Of 1,000"], memory),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=tables)
    parser.add_argument("--alone", nargs=3, type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.alone:
        return print(json.dumps(alone(*given.alone)))
    print(describe_machine(["pymoo"]))
    header, rows = tables[given.figure]
    print_table(header, rows())


if __name__ == "__main__":
    main()
