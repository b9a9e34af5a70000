"""Errors on CEC 2013, kept in a folder so that a stopped comparison resumes."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks.quality import peers
from jaxpso.functions import cec2013

NUMBERS = range(1, 29)


def of_peer(name: str, dim: int, budgets: Sequence[int], runs: int, store: Path) -> np.ndarray:
    """Errors by function, run and budget."""
    solve = peers.SOLVERS[name]

    def one_run(number: int, seed: int) -> list[float]:
        if name in peers.PLANS_BY_BUDGET:
            return [peers.errors(solve, number, dim, [budget], seed)[0] for budget in budgets]
        return peers.errors(solve, number, dim, budgets, seed)

    path = store / f"{name} {dim} {list(budgets)} {runs}.json"
    return _stored(path, lambda number: [one_run(number, seed) for seed in range(runs)])


def of_variant(
    name: str, variant: Any, dim: int, budgets: Sequence[int], runs: int, store: Path
) -> np.ndarray:
    """As `of_peer`, with a call for each budget."""

    def all_runs(number: int) -> list[list[float]]:
        problem = cec2013(number, dim)
        found = [jaxpso.run(variant, problem, 0, runs, max_evals=n).best_f for n in budgets]
        return (np.transpose(found) - problem.f_opt).tolist()

    return _stored(store / f"{name} {variant.revision} {dim} {list(budgets)} {runs}.json", all_runs)


def _stored(path: Path, measure: Callable[[int], Any]) -> np.ndarray:
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = json.loads(path.read_text()) if path.exists() else []
    for number in NUMBERS[len(rows) :]:
        rows.append(measure(number))
        path.write_text(json.dumps(rows))
    return np.maximum(rows, peers.FLOOR)
