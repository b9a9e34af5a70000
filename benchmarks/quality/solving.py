"""How often, and how soon, `auto` solves fits, constrained problems, large ones and noisy ones.

python -m benchmarks.quality.solving fits --folder FOLDER    # of NIST's .dat files
python -m benchmarks.quality.solving constrained --gradient finite
python -m benchmarks.quality.solving large
python -m benchmarks.quality.solving noisy
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import constrained, nist
from benchmarks.quality.ablations import ABLATIONS
from jaxpso import functions

Task = tuple[str, jaxpso.Problem, int, float]  # the name, the problem, its budget and its target


def fits(folder: Path) -> Iterator[Task]:
    for name in nist.MODELS:
        problem = nist.problem(folder, name)
        yield name, problem, 10_000 * problem.dim, problem.f_opt * (1 + 1e-6)


def constrained_problems() -> Iterator[Task]:
    for name, problem in constrained.PROBLEMS.items():
        yield name, problem, 20_000, problem.f_opt + 1e-4 * max(abs(problem.f_opt), 0.01)


def large(dim: int = 1000) -> Iterator[Task]:
    def ellipsoid(x: jax.Array, turn: jax.Array, centre: jax.Array) -> jax.Array:
        return jnp.logspace(0, 4, dim) @ (turn @ (x - centre)) ** 2

    random = np.random.default_rng(0)
    data = np.linalg.qr(random.normal(size=(dim, dim)))[0], random.uniform(-4, 4, dim)
    yield "Rotated ellipsoid", jaxpso.Problem(ellipsoid, -5, 5, dim, args=data), 20_000, 1e-8
    yield "Moved Rosenbrock", functions.shifted(functions.rosenbrock(dim), 0), 20_000, 1e-8


def solved(variant: Any, tasks: Iterable[Task], runs: int, seed: int) -> Iterator[list[Any]]:
    shares = []
    for name, problem, budget, target in tasks:
        result = jaxpso.run(variant, problem, seed, runs, max_evals=budget, target=target)
        reached = result.status == jaxpso.Status.TARGET
        shares.append(reached.mean())
        yield [
            name,
            f"{reached.sum()} of {runs}",
            int(np.median(result.n_evals)),
            result.n_evals.max(),
        ]
    yield ["All", f"{np.mean(shares):.1%}", "", ""]


def noisy(variant: Any, runs: int, seed: int) -> Iterator[list[str]]:
    sphere = functions.shifted(functions.sphere(10), 0)
    for budget in (2000, 50_000):
        problem = sphere.replace(
            f=lambda x, key: sphere(x) + jax.random.normal(key), args=(), noisy=True
        )
        result = jaxpso.run(variant, problem, seed, runs, max_evals=budget)
        true = jax.vmap(sphere)(result.best_x)
        figures = np.median(true), true.max(), np.abs(result.best_f - true).max()
        yield [str(budget), *(f"{figure:.2g}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["fits", "constrained", "large", "noisy"])
    parser.add_argument("--folder", type=Path, default=Path("nist"))
    parser.add_argument("--gradient", choices=["autodiff", "finite"])
    parser.add_argument("--ablation", choices=ABLATIONS, default="auto")
    parser.add_argument("--only", nargs="+", help="these problems")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(describe_machine())
    variant = ABLATIONS[arguments.ablation](arguments.gradient)
    if arguments.kind == "noisy":
        header = ["Evaluations", "Median true value", "Worst", "Largest error of the estimate"]
        print_table(header, noisy(variant, arguments.runs, arguments.seed))
        return
    kinds = {
        "fits": fits(arguments.folder),
        "constrained": constrained_problems(),
        "large": large(),
    }
    tasks = (
        task for task in kinds[arguments.kind] if not arguments.only or task[0] in arguments.only
    )
    header = ["Problem", "Solved", "Median evaluations", "Most"]
    print_table(header, solved(variant, tasks, arguments.runs, arguments.seed))


if __name__ == "__main__":
    main()
