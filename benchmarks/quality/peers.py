"""Other optimizers on CEC 2013, each as `solve(f, dim, budget, seed)`, with f on rows."""

import contextlib
import functools
import tempfile
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxpso import Problem

EDGE, FLOOR = 100, 1e-8
_CHUNK = 10  # so that one compiled program serves all sizes of batch
Objective = Callable[[Any], np.ndarray]
Solver = Callable[[Objective, int, int, int], None]


@functools.lru_cache(1)
def _compiled(problem: Problem) -> Objective:
    batched = jax.jit(jax.vmap(problem))

    def f(x: np.ndarray) -> np.ndarray:
        if len(x) == 1:
            return np.asarray(batched(x))
        size = _CHUNK * (4 if len(x) > 3 * _CHUNK else 1)
        chunks = np.resize(x, (-(-len(x) // size), size, problem.dim))
        return np.concatenate([np.asarray(batched(chunk)) for chunk in chunks])[: len(x)]

    return f


def errors(solve: Solver, problem: Problem, budgets: Sequence[int], seed: Any) -> list[float]:
    """The least error within each budget. A solver that ends early is started again."""
    f, optimum, dim, seen = _compiled(problem), problem.f_opt, problem.dim, []

    finished = False

    def counted(points: Any) -> np.ndarray:
        nonlocal finished
        values = f(np.asarray(points, float))
        seen.extend((values - optimum).tolist())
        if finished := len(seen) >= max(budgets) or values.min() - optimum <= FLOOR:
            raise RuntimeError("finished")  # minionpy turns any exception into this kind
        return values

    seeds = np.random.default_rng(seed)
    while not finished:
        try:
            with warnings.catch_warnings(action="ignore"):
                solve(counted, dim, max(budgets) - len(seen), int(seeds.integers(1, 2**31)))
        except RuntimeError:
            if not finished:
                raise
    return [min(seen[:budget]) for budget in budgets]


def slsqp(f: Objective, dim: int, budget: int, seed: int) -> None:
    start, box = np.random.default_rng(seed).uniform(-EDGE, EDGE, dim), [(-EDGE, EDGE)] * dim
    settings = {"ftol": 1e-11, "maxiter": 1000, "workers": lambda _, points: f(list(points))}
    optimize.minimize(lambda x: f([x])[0], start, method="SLSQP", bounds=box, options=settings)


def dual_annealing(f: Objective, dim: int, budget: int, seed: int) -> None:
    optimize.dual_annealing(lambda x: f([x])[0], [(-EDGE, EDGE)] * dim, maxiter=budget, rng=seed)


def pycma_bipop(f: Objective, dim: int, budget: int, seed: int) -> None:
    import cma

    generator = np.random.default_rng(seed)
    settings = {"bounds": [-EDGE, EDGE], "seed": seed, "verbose": -9, "verb_log": 0}
    cma.fmin2(
        None,
        lambda: generator.uniform(-0.8 * EDGE, 0.8 * EDGE, dim),
        0.4 * EDGE,
        settings | {"eval_final_mean": False},
        parallel_objective=lambda points: f(points).tolist(),
        restarts=9,
        bipop=True,
    )


def minion(algorithm: str) -> Solver:
    def solve(f: Objective, dim: int, budget: int, seed: int) -> None:
        import minionpy

        box = [(-EDGE, EDGE)] * dim
        keywords = {"algo": algorithm, "maxevals": budget, "seed": seed}
        minionpy.Minimizer(lambda x: f(x).tolist(), box, **keywords).optimize()

    return solve


def scipy_de(f: Objective, dim: int, budget: int, seed: int) -> None:
    settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    box = [(-EDGE, EDGE)] * dim
    optimize.differential_evolution(lambda x: f(x.T), box, maxiter=budget, **settings)


def pyswarms(f: Objective, dim: int, budget: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for its report.log
        from pyswarms.single import GlobalBestPSO

        np.random.seed(seed)
        box = (np.full(dim, -EDGE), np.full(dim, EDGE))
        swarm = GlobalBestPSO(40, dim, {"w": 0.729, "c1": 1.494, "c2": 1.494}, bounds=box)
        swarm.optimize(f, budget // 40 + 1, verbose=False)


SOLVERS: dict[str, Solver] = {
    "SLSQP": slsqp,
    "dual_annealing": dual_annealing,
    "pycma BIPOP": pycma_bipop,
    "L-SHADE": minion("LSHADE"),
    "BIPOP-CMA-ES": minion("BIPOP_aCMAES"),
    "SciPy DE": scipy_de,
    "pyswarms": pyswarms,
}
PLANS_BY_BUDGET = {"L-SHADE"}  # so it needs a run of its own for each budget
