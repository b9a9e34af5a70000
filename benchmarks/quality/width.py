"""A wide batch without autodiff: what each optimizer reaches in 50 and in 200 generations.

pip install ".[bench,cec]"
python -m benchmarks.quality.width peers
python -m benchmarks.quality.width widths
python -m benchmarks.quality.width picture

The first batch counts as a generation. Errors are kept in the folder of --store, so a stopped
comparison resumes.
"""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality.cec import TARGETS
from benchmarks.quality.suite import stored
from jaxpso.functions import cec2013, cec2017

DEPTHS = 50, 200
SUITES = {
    "CEC 2013, D = 20": (functools.partial(cec2013, dim=20), list(range(1, 29))),
    "CEC 2017, D = 30": (functools.partial(cec2017, dim=30), [1, *range(3, 31)]),
}
DEFAULT_BATCH = 80  # of `auto()` at these D

# From a problem, a width and a number of runs, to the best values by run and depth.
Contestant = Callable[[jaxpso.Problem, int, int], np.ndarray]


def curves(variant: Any, problem: jaxpso.Problem, rows: int, runs: int, depth: int) -> np.ndarray:
    """The best values by run and generation, of a variant that fills its `rows` in each."""
    result = jaxpso.run(
        variant, problem, 0, runs, max_evals=rows * depth, n_records=depth + 1, execution="apart"
    )
    return np.asarray(result.history.best_f)[:, 1:]


def at_depths(variant: Any, problem: jaxpso.Problem, rows: int, runs: int) -> np.ndarray:
    return curves(variant, problem, rows, runs, max(DEPTHS))[:, np.array(DEPTHS) - 1]


def stopped_at(
    depth: int, variant: Any, problem: jaxpso.Problem, runs: int, budget: int
) -> np.ndarray:
    """The best values of runs that plan for a `budget`, after `depth` generations at most."""

    def is_deep(so_far: jaxpso.Result) -> bool:
        return bool(so_far.state.rng.generation.max() + 1 >= depth)

    keywords: Any = {"max_evals": budget, "callback": is_deep, "execution": "apart"}
    return np.asarray(jaxpso.run(variant, problem, 0, runs, n_records=2, **keywords).best_f)


def wide_auto(problem: jaxpso.Problem, width: int, runs: int) -> np.ndarray:
    return at_depths(jaxpso.auto(n_particles=width, gradient="finite"), problem, width, runs)


def cma_es(problem: jaxpso.Problem, width: int, runs: int, share: float = 1) -> np.ndarray:
    rows = int(share * width)
    return at_depths(jaxpso.cma_es(n_particles=rows, doublings=0), problem, rows, runs)


def lshade(problem: jaxpso.Problem, width: int, runs: int) -> np.ndarray:
    """Its budget is the one over which its population shrinks to the end within the depth."""
    mean_size = (width - 4) / math.log(width / 4)
    variant = jaxpso.lshade(n_particles=width)
    found = [stopped_at(each, variant, problem, runs, int(each * mean_size)) for each in DEPTHS]
    return np.transpose(found)


def default_runs(problem: jaxpso.Problem, width: int, runs: int) -> np.ndarray:
    """The best of as many runs of the default `auto` as fit in the width."""
    count = width // DEFAULT_BATCH
    variant = jaxpso.auto(gradient="finite")
    found = [
        stopped_at(depth, variant, problem, runs * count, depth * DEFAULT_BATCH) for depth in DEPTHS
    ]
    return np.reshape(found, (len(DEPTHS), runs, count)).min(axis=2).T


@functools.cache
def _evosax_steps(width: int, dim: int) -> tuple[Any, Any, Any]:
    """Its `init`, `ask` and `tell` in the unit box, compiled once for all functions."""
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=width, solution=jnp.zeros(dim))
    parameters = strategy.default_params.replace(std_init=0.3)
    steps = strategy.init, strategy.ask, strategy.tell
    return tuple(jax.jit(functools.partial(step, params=parameters)) for step in steps)


def evosax(problem: jaxpso.Problem, width: int, runs: int) -> np.ndarray:
    """It knows no bounds, so its points are mirrored in the walls, as ours are."""
    init, ask, tell = _evosax_steps(width, problem.dim)

    @jax.jit
    def values(points: jax.Array) -> jax.Array:
        mirrored = 1 - jnp.abs(points % 2 - 1)
        return jax.vmap(problem)(problem.box.at(mirrored))

    found = []
    for run in range(runs):
        first, *keys = jax.random.split(jax.random.key(run), max(DEPTHS))
        points = jax.random.uniform(first, (width, problem.dim))
        least = [(f := values(points)).min()]
        state = init(first, points[f.argmin()])
        for key in keys:
            points, state = ask(key, state)
            least.append((f := values(points)).min())
            state, _ = tell(key, points, f, state)
        found.append(np.fmin.accumulate(least)[np.array(DEPTHS) - 1])
    return np.array(found)


CONTESTANTS: dict[str, Contestant] = {
    "auto": wide_auto,
    "cma_es, W points": cma_es,
    "cma_es, half as many": functools.partial(cma_es, share=0.5),
    "lshade": lshade,
    "evosax's CMA-ES": evosax,
    "Default runs": default_runs,
}


def shares(name: str, suite: str, width: int, runs: int, store: Path) -> list[str]:
    """For each depth, the share of the targets reached, with its standard error over the runs."""
    make, numbers = SUITES[suite]

    def errors_on(number: int) -> list[list[float]]:
        problem = make(number)
        return (CONTESTANTS[name](problem, width, runs) - problem.f_opt).tolist()

    path = store / f"{name} {jaxpso.auto.revision} {suite} {width} {runs}.json"
    reached = (stored(path, errors_on, numbers)[..., None] <= TARGETS).mean(axis=-1)
    doubts = np.sqrt(reached.var(axis=1, ddof=1).sum(axis=0) / runs) / len(numbers)
    pairs = zip(reached.mean(axis=(0, 1)), doubts, strict=True)
    return [f"{mean:.3f} ± {doubt:.3f}" for mean, doubt in pairs]


def draw(widths: list[int], runs: int, path: Path) -> None:
    """The median error against the generations, on a rotated Rastrigin function."""
    import matplotlib.pyplot as plt

    problem = cec2013(12, 20)
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    generations = np.arange(1, max(DEPTHS) + 1)
    for width in widths:
        variant = jaxpso.auto(n_particles=width, gradient="finite")
        errors = curves(variant, problem, width, runs, max(DEPTHS)) - problem.f_opt
        median = np.median(errors.clip(TARGETS.min()), axis=0)
        axes.semilogy(generations, median, label=f"W = {width:,}")
    axes.set(xlabel="generations", ylabel=f"error, median of {runs} runs")
    axes.set_title("auto(n_particles=W) on rotated Rastrigin, D = 20")
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["peers", "widths", "picture"])
    parser.add_argument("--widths", type=int, nargs="+")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=CONTESTANTS, help="these contestants")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--store", type=Path, default=Path("quality"))
    parser.add_argument("--out", type=Path, default=Path("docs/images/width.png"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    has_peers = arguments.figure == "peers"
    widths = arguments.widths or ([1024] if has_peers else [64, 256, 1024, 4096])
    if arguments.figure == "picture":
        draw(widths, arguments.runs, arguments.out)
        return

    def row(name: str, width: int) -> list[Any]:
        setting = width, arguments.runs, arguments.store
        found = [cell for suite in arguments.suites for cell in shares(name, suite, *setting)]
        return [name, width, *found]

    print(describe_machine())
    names = arguments.only or (list(CONTESTANTS) if has_peers else ["auto"])
    columns = [f"{suite}: {depth}" for suite in arguments.suites for depth in DEPTHS]
    print_table(["Optimizer", "W", *columns], (row(n, w) for n in names for w in widths))


if __name__ == "__main__":
    main()
