"""`auto` without autodiff against its peers at a large D, at equal evaluations.

pip install ".[bench]"
python -m benchmarks.quality.large --dim 200 --runs 3
python -m benchmarks.quality.large --dim 1000 --runs 1
python -m benchmarks.quality.large --dim 200 --runs 3 --only lm_ma_es sep_cma_es cso llso lshade

Run i has the problems of seed i. Errors are kept in --store, so a stopped comparison resumes.
"""

import argparse
import functools
import importlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import peers, suite
from benchmarks.quality.cec import TARGETS
from benchmarks.quality.peers import Objective
from jaxpso.functions.large_scale import COUPLINGS, large

PROBLEMS = [(base, c) for base in ("elliptic", "powers", "rastrigin", "ackley") for c in COUPLINGS]
PROBLEMS += [("rosenbrock", "none"), ("schwefel", "none")]
WIDE_TARGETS = np.logspace(8, -8, 81)


def pycma(diagonal: bool, edge: float, f: Objective, dim: int, budget: int, seed: int) -> None:
    import cma

    start = np.random.default_rng(seed).uniform(-edge, edge, dim)
    settings = {"CMA_diagonal": diagonal, "seed": seed, "verbose": -9, "verb_log": 0}
    strategy = cma.CMAEvolutionStrategy(start, edge / 2, settings)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, f(points).tolist())


def pypop7(name: str, edge: float, f: Objective, dim: int, budget: int, seed: int) -> None:
    kind = getattr(importlib.import_module(f"pypop7.optimizers.es.{name.lower()}"), name)
    problem = {"fitness_function": lambda x: f([x])[0], "ndim_problem": dim}
    problem |= {"lower_boundary": np.full(dim, -edge), "upper_boundary": np.full(dim, edge)}
    kind(problem, {"seed_rng": seed, "sigma": edge / 2, "verbose": 0}).optimize()


def l_bfgs_b(edge: float, f: Objective, dim: int, budget: int, seed: int) -> None:
    start, box = np.random.default_rng(seed).uniform(-edge, edge, dim), [(-edge, edge)] * dim
    settings = {"ftol": 1e-15, "gtol": 0, "maxfun": budget, "maxiter": budget}
    settings["workers"] = lambda _, points: f(list(points))
    optimize.minimize(lambda x: f([x])[0], start, method="L-BFGS-B", bounds=box, options=settings)


PEERS = {
    "L-BFGS-B": l_bfgs_b,
    "pycma diagonal": functools.partial(pycma, True),
    "pypop7 LM-MA-ES": functools.partial(pypop7, "LMMAES"),
}


def errors(name: str, dim: int, budget: int, seed: int, store: Path) -> np.ndarray:
    """One run's, by problem."""
    variant: Any = None
    if name not in PEERS:
        variant = jaxpso.auto(gradient="finite") if name == "auto" else getattr(jaxpso, name)()

    def measure(case: tuple[str, str]) -> float:
        problem = large(*case, dim, seed=seed)
        if variant is not None:
            keywords: Any = {"max_evals": budget, "target": peers.FLOOR, "execution": "apart"}
            return float(jaxpso.run(variant, problem, seed, 1, **keywords).fun)
        solve = functools.partial(PEERS[name], float(problem.upper[0]))
        return peers.errors(solve, problem, [budget], [seed, PROBLEMS.index(case)])[0]

    label = name if variant is None else f"{name} {variant.revision}"
    return suite.stored(store / f"large {label} {dim} {budget} {seed}.json", measure, PROBLEMS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=200)
    parser.add_argument("--per-coordinate", type=int, default=300, help="the budget, over D")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=["auto", *PEERS], help="peers or variants")
    parser.add_argument("--store", type=Path, default=Path("quality"))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    budget = given.per_coordinate * given.dim
    seeds = range(given.first_seed, given.first_seed + given.runs)
    found = {
        name: np.array([errors(name, given.dim, budget, seed, given.store) for seed in seeds])
        for name in given.only
    }
    print(describe_machine(["scipy", "cma", "pypop7"]))
    medians = np.transpose([np.median(each, axis=0) for each in found.values()])
    rows = [
        [", ".join(case), *(f"{error:.2g}" for error in row)]
        for case, row in zip(PROBLEMS, medians, strict=True)
    ]
    for title, targets in (("Targets from 1e2", TARGETS), ("Targets from 1e8", WIDE_TARGETS)):
        shares = ((each[..., None] <= targets).mean() for each in found.values())
        rows.append([title, *(f"{share:.3f}" for share in shares)])
    print_table(["Median error", *found], rows)


if __name__ == "__main__":
    main()
