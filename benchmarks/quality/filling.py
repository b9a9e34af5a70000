"""How much of a wide batch `auto` uses on each kind of problem, and what that gains.

python -m benchmarks.quality.filling
python -m benchmarks.quality.filling --widths 65536 --generations 10

The share is the least of any generation. The value is the best after all of them, beside that of
the default `auto` after as many generations. For a front it is the hypervolume.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import basins
from jaxpso import functions

TIMES = np.linspace(0, 1, 60)
TOWNS = np.random.default_rng(0).uniform(size=(40, 2))


def rugged(dim: int) -> jaxpso.Problem:
    return functions.shifted(functions.rastrigin(dim), 0)


def waves(x: jax.Array) -> jax.Array:
    """Three waves, each with a frequency and a size."""
    frequencies, sizes = x.reshape(2, 3, 1)
    return (sizes * jnp.sin(20 * frequencies * TIMES)).sum(axis=0)


def fit() -> jaxpso.Problem:
    wanted = waves(jnp.array([0.7, 2.3, 4.1, 1.0, 2.0, 0.5]))
    return jaxpso.Problem(lambda x: waves(x) - wanted, 0.0, 5.0, dim=6, residuals=True)


def tour() -> jaxpso.Problem:
    def length(order: jax.Array) -> jax.Array:
        stops = jnp.asarray(TOWNS)[order]
        return jnp.linalg.norm(stops - jnp.roll(stops, 1, axis=0), axis=1).sum()

    return jaxpso.Problem(length, space=jaxpso.Permutation(len(TOWNS)))


def noisy() -> jaxpso.Problem:
    def bowl(x: jax.Array, key: jax.Array) -> jax.Array:
        return ((x - 1) ** 2).sum() + jax.random.normal(key)

    return jaxpso.Problem(bowl, -5.0, 5.0, dim=10, noisy=True)


KINDS: dict[str, Callable[[], jaxpso.Problem]] = {
    "Rastrigin, D = 10": lambda: rugged(10),
    "Rastrigin, D = 200": lambda: rugged(200),
    "13 atoms": basins.cluster,
    "Rastrigin in a ball, D = 10": lambda: rugged(10).replace(constraints=lambda x: x @ x - 9),
    "A fit of three waves": fit,
    "A tour of 40 towns": tour,
    "ZDT4": lambda: functions.zdt(4),
    "A noisy bowl, D = 10": noisy,
}


def in_generations(
    variant: Any, problem: jaxpso.Problem, rows: int, generations: int
) -> tuple[jaxpso.Result, np.ndarray, float]:
    """One run, the evaluations in each of its generations, and their median time."""
    spent = []
    times = []

    def is_deep(so_far: jaxpso.Result) -> bool:
        spent.append(int(so_far.n_evals[0]))
        times.append(time.perf_counter())
        return len(spent) > generations

    budget = rows * (generations + 2)
    result = jaxpso.run(variant, problem, 0, 1, max_evals=budget, callback=is_deep)
    return result, np.diff(spent), float(np.median(np.diff(times)))


def value_of(result: jaxpso.Result) -> str:
    if result.archive is None:
        return f"{result.fun:.4g}"
    return f"{result.front.hypervolume([1.1, 1.1]):.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[64, 1024])
    parser.add_argument("--generations", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def row(kind: str) -> list[str]:
        problem = KINDS[kind]()
        default = jaxpso.auto()
        _, rows = default.workload(problem)
        cells = [kind, value_of(in_generations(default, problem, rows, arguments.generations)[0])]
        for width in arguments.widths:
            variant = jaxpso.auto(n_particles=width)
            result, spent, seconds = in_generations(variant, problem, width, arguments.generations)
            used = f"{spent.min() / width:.0%} to {spent.max() / width:.0%}"
            cells += [used, value_of(result), f"{1e6 * seconds / width:.0f}"]
        return cells

    columns = ["rows used", "value", "µs a row"]
    header = [f"W = {width:,}: {column}" for width in arguments.widths for column in columns]
    print(describe_machine())
    print_table(["Problem", "Default", *header], map(row, arguments.only))


if __name__ == "__main__":
    main()
