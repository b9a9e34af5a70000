"""`auto` against its peers on CEC 2013, at equal evaluations, and its ablations.

pip install ".[bench,cec]"
python benchmarks/quality.py --dim 30
python benchmarks/quality.py --dim 30 --ablate

Means are kept in the file of --store, so a stopped comparison resumes.
"""

import argparse
import contextlib
import functools
import json
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from harness import describe_machine
from scipy.optimize import differential_evolution

import jaxpso
from jaxpso.functions import cec2013
from jaxpso.parts import options

NUMBERS, FLOOR, CHUNK = range(1, 29), 1e-8, 40
Objective = Callable[[Any], np.ndarray]


class Ablated(jaxpso.auto):
    """`auto` with its constants as options, so that all ablations share one program."""

    _cma_share: float = options.number(jaxpso.auto._cma_share)
    _phase_share: float = options.number(jaxpso.auto._phase_share)
    _last_size: float = options.number(jaxpso.auto._last_size)
    _patience: float = options.number(jaxpso.auto._patience, least=-1)
    _max_lag: float = options.number(jaxpso.auto._max_lag)


ABLATIONS = {
    "whole": Ablated(),
    "no CMA-ES": Ablated(_cma_share=0, _phase_share=1, _patience=-1),
    "no L-SHADE": Ablated(_cma_share=2),
    "no last restarts": Ablated(_phase_share=1),
    "no shrinking": Ablated(_last_size=1),
    "no giving up": Ablated(_max_lag=1e300),
}


def suite(dim: int) -> list[jaxpso.Problem]:
    """The functions as branches of one, so that a variant compiles once for all."""
    problems = [cec2013(number, dim) for number in NUMBERS]

    def any_of(x: jax.Array, index: int, *data: jax.Array) -> jax.Array:
        return jax.lax.switch(index, [problem.f for problem in problems], x, *data)

    return [p.replace(f=any_of, args=(i, *p.args)) for i, p in enumerate(problems)]


@functools.cache
def compiled(number: int, dim: int) -> Objective:
    problem = cec2013(number, dim)
    return jax.jit(lambda x: jax.vmap(problem)(x))


class Counted:
    """A problem for a peer. It keeps the best value within the budget, whatever the peer does."""

    def __init__(self, f: Objective, budget: int) -> None:
        self.f, self.left, self.best = f, budget, np.inf

    def __call__(self, points: Any) -> np.ndarray:
        x = np.asarray(points, float)
        chunks = np.resize(x, (-(-len(x) // CHUNK), CHUNK, x.shape[1]))
        f = np.concatenate([np.asarray(self.f(c)) for c in chunks])[: len(x)]
        self.best = min(self.best, f[: max(self.left, 0)].min(initial=np.inf))
        self.left -= len(x)
        return f


def minion(algorithm: str, **settings: Any) -> Callable[[Objective, int, int, int], None]:
    def solve(f: Objective, dim: int, budget: int, seed: int) -> None:
        import minionpy

        box = [(-100, 100)] * dim
        keywords = {
            "algo": algorithm,
            "maxevals": budget,
            "seed": seed,
            "options": settings or None,
        }
        minionpy.Minimizer(lambda x: f(x).tolist(), box, **keywords).optimize()

    return solve


def scipy_de(f: Objective, dim: int, budget: int, seed: int) -> None:
    settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    box = [(-100, 100)] * dim
    differential_evolution(lambda x: f(x.T), box, maxiter=budget // (15 * dim), **settings)


def pyswarms(f: Objective, dim: int, budget: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for its report.log
        from pyswarms.single import GlobalBestPSO

        np.random.seed(seed)
        box = (np.full(dim, -100), np.full(dim, 100))
        swarm = GlobalBestPSO(40, dim, {"w": 0.729, "c1": 1.494, "c2": 1.494}, bounds=box)
        swarm.optimize(f, budget // 40, verbose=False)


# Each with its number of runs.
PEERS = {
    "L-SHADE": (minion("LSHADE"), 3),
    "BIPOP-CMA-ES": (minion("BIPOP_aCMAES"), 2),
    "SciPy DE": (scipy_de, 1),
    "pyswarms": (pyswarms, 1),
}


def mean_error(name: str, problem: jaxpso.Problem, arguments: argparse.Namespace) -> float:
    if name in PEERS:
        solve, runs = PEERS[name]
        f = compiled(NUMBERS[problem.args[0]], problem.dim)
        logs = [Counted(f, arguments.max_evals) for _ in range(runs)]
        for seed, log in enumerate(logs, start=1):
            solve(log, problem.dim, arguments.max_evals, seed)
        best = np.array([log.best for log in logs])
    else:
        variant = ABLATIONS.get(name, name)
        best = jaxpso.run(variant, problem, 0, arguments.runs, max_evals=arguments.max_evals).best_f
    return float(np.maximum(np.asarray(best) - problem.f_opt, FLOOR).mean())


def best_published_pso() -> pd.Series:
    """The lowest of the seven means in the NCOPSO paper's Table 1, whose f9 is F1."""
    table = pd.read_csv(resources.files("jaxpso.study.papers") / "published.csv")
    table = table.query("paper == 'ncopso' and table == 1 and statistic == 'mean'")
    least = table.groupby(table["function"].str[1:].astype(int) - 8)["value"].min()
    return least.clip(lower=FLOOR)[list(NUMBERS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--max-evals", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=25, help="of auto (default 25)")
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--only", nargs="+", help="these contestants")
    parser.add_argument("--store", type=Path, default=Path("quality.json"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    names = list(ABLATIONS) if arguments.ablate else ["auto", *PEERS]
    stored = json.loads(arguments.store.read_text()) if arguments.store.exists() else {}
    table, problems = pd.DataFrame(index=NUMBERS), suite(arguments.dim)
    for name in arguments.only or names:
        runs = PEERS[name][1] if name in PEERS else arguments.runs
        means = stored.setdefault(f"{name} {arguments.dim} {arguments.max_evals} {runs}", [])
        for problem in problems[len(means) :]:
            means.append(mean_error(name, problem, arguments))
            arguments.store.write_text(json.dumps(stored))
        table[name] = [float(f"{mean:.3g}") for mean in means]  # as the papers print them

    ranks = table.rank(axis=1).mean()
    if (arguments.dim, arguments.max_evals) == (30, 100_000):
        table["Best published PSO"] = best_published_pso()
        level = table.le(table["Best published PSO"], axis=0).sum()
        print("At or below the best published PSO:", level.iloc[:-1].to_dict())
    print(describe_machine(["minionpy", "scipy", "pyswarms"]))
    print("\n| F |", " | ".join(table), "|\n" + "| --- " * (table.shape[1] + 1) + "|")
    for number, row in table.iterrows():
        print(f"| {number} |", " | ".join(f"{mean:.3g}" for mean in row), "|")
    print("| Mean rank |", " | ".join(f"{rank:.2f}" for rank in ranks), "|")


if __name__ == "__main__":
    main()
