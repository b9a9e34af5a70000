"""`auto` and `bpso` on masks and orders, beside pymoo's genetic algorithm and pyswarms.

pip install ".[bench]"
python -m benchmarks.quality.discrete ga
python -m benchmarks.quality.discrete speed
python -m benchmarks.quality.discrete bpso

`auto` was developed on the instances of seed 0, so the default is another.
"""

import argparse
import contextlib
import functools
import tempfile
from typing import Any

import jax
import numpy as np
from scipy.stats import mannwhitneyu

import jaxpso
from benchmarks.harness import describe_machine, print_table, race, seconds
from benchmarks.quality.combinatorial import TASKS, Task

SIZES = 30, 100  # of the GA's population


def with_jaxpso(task: Task, runs: int, variant: Any = "auto") -> np.ndarray:
    f = jaxpso.from_python(task.f) if task.in_python else task.f
    keywords = {"space": task.space, "constraints": task.constraints, "max_evals": task.budget}
    result = jaxpso.run(variant, f, 0, runs, **keywords)
    return np.where(result.violation == 0, result.best_f, np.inf)


def with_ga(task: Task, runs: int, size: int) -> np.ndarray:
    """With the operators of pymoo's manual, and uniform crossover for bits. It skips duplicates."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling, PermutationRandomSampling
    from pymoo.optimize import minimize

    n, are_bits = task.space.n, isinstance(task.space, jaxpso.Binary)
    kinds = PermutationRandomSampling, OrderCrossover, InversionMutation
    kinds = (BinaryRandomSampling, UniformCrossover, BitflipMutation) if are_bits else kinds

    class Stated(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            x = x.astype(bool if are_bits else int)
            out["F"] = np.array(list(map(task.f, x)) if task.in_python else task.f(x), float)
            if task.constraints:
                out["G"] = task.constraints(x)

    def best(seed: int) -> float:
        operators = zip(("sampling", "crossover", "mutation"), kinds, strict=True)
        ga = GA(size, **{name: kind() for name, kind in operators})
        n_limits = len(task.constraints(np.zeros(n))) if task.constraints else 0
        found = minimize(Stated(n, n_ieq_constr=n_limits), ga, ("n_eval", task.budget), seed=seed)
        return np.inf if found.F is None else found.F[0]

    return np.array(list(map(best, range(runs))))


def with_pyswarms(task: Task, runs: int, size: int, draws_apart: bool) -> np.ndarray:
    """Each particle has all as its neighbours.

    pyswarms draws one number for a bit of all particles. `draws_apart` gives each its own.
    """

    def bits(swarm: Any) -> np.ndarray:
        return (np.random.logistic(size=swarm.velocity.shape) < swarm.velocity).astype(int)

    def best(seed: int) -> float:
        import pyswarms

        np.random.seed(seed)
        options = {"c1": 2, "c2": 2, "w": 1, "k": size, "p": 2}
        swarm = pyswarms.discrete.BinaryPSO(size, task.space.n, options, velocity_clamp=(-4, 4))
        if draws_apart:
            swarm._compute_position = bits
        return swarm.optimize(lambda x: task.f(x > 0), task.budget // size, verbose=False)[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes a log
        return np.array(list(map(best, range(runs))))


def verdict(ours: np.ndarray, theirs: np.ndarray) -> str:
    """By a two-sided rank-sum test at 5%."""
    test = mannwhitneyu(ours.round(9), theirs.round(9))
    if not test.pvalue < 0.05:
        return "level"
    return "better" if test.statistic < len(ours) * len(theirs) / 2 else "worse"


def against_ga(tasks: dict[str, Task], runs: int) -> None:
    def row(name: str, task: Task) -> list[Any]:
        ours = with_jaxpso(task, runs)
        theirs = [with_ga(task, runs, size) for size in SIZES]
        means = (f"{each.mean():.5g}" for each in (ours, *theirs))
        return [name, f"{task.budget:,}", *means, verdict(ours, min(theirs, key=np.mean))]

    header = ["Problem", "Budget", "`auto`", *(f"GA of {size}" for size in SIZES), "`auto` is"]
    print_table(header, (row(*each) for each in tasks.items()))


def speed(tasks: dict[str, Task], runs: int) -> None:
    def row(name: str, task: Task) -> list[Any]:
        ours = race({"auto": functools.partial(with_jaxpso, task, runs)}, 3)["auto"]
        theirs = seconds(functools.partial(with_ga, task, runs, SIZES[-1]))
        times = (f"{each:.2f}" for each in (ours.cold, ours.warm, theirs))
        return [name, *times, f"{theirs / ours.warm:.0f}"]

    header = ["Problem", "`auto`, first", "`auto`, warm", "GA of 100", "Ratio"]
    print_table(header, (row(name, task) for name, task in tasks.items() if not task.in_python))


def bpso(tasks: dict[str, Task], runs: int) -> None:
    def row(name: str, task: Task) -> list[Any]:
        ours = with_jaxpso(task, runs, "bpso")
        theirs = [with_pyswarms(task, runs, 40, apart) for apart in (False, True)]
        cells = (f"{each.mean():.4g} ({verdict(each, ours)})" for each in theirs)
        return [name, f"{ours.mean():.4g}", *cells]

    chosen = {name: task for name, task in tasks.items() if name.startswith(("MAX-SAT", "NK"))}
    header = ["Problem", "`bpso`", "pyswarms", "pyswarms, drawing apart"]
    print_table(header, (row(*each) for each in chosen.items()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {"ga": (against_ga, 10), "speed": (speed, 30), "bpso": (bpso, 30)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--instance", type=int, default=1, help="the seed of the problems")
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of their names")
    options = parser.parse_args()
    names = [name for name in TASKS if name.startswith(tuple(options.only))]
    make, runs = tables[options.table]
    print(describe_machine(["pymoo", "pyswarms"]))
    make({name: TASKS[name](options.instance) for name in names}, options.runs or runs)
