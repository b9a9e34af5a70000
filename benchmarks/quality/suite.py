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

    def all_runs(number: int) -> list[list[float]]:
        problem = cec2013(number, dim)
        plans = [[budget] for budget in budgets] if name in peers.PLANS_BY_BUDGET else [budgets]
        return [
            [error for plan in plans for error in peers.errors(solve, problem, plan, [i, number])]
            for i in range(runs)
        ]

    return stored(store / f"{name} {dim} {list(budgets)} {runs}.json", all_runs)


def of_variant(
    name: str, variant: Any, dim: int, budgets: Sequence[int], runs: int, store: Path
) -> np.ndarray:
    """As `of_peer`, with a call for each budget."""

    def all_runs(number: int) -> list[list[float]]:
        problem = cec2013(number, dim)
        found = [jaxpso.run(variant, problem, 0, runs, max_evals=n).best_f for n in budgets]
        return (np.transpose(found) - problem.f_opt).tolist()

    return stored(store / f"{name} {variant.revision} {dim} {list(budgets)} {runs}.json", all_runs)


def stored(path: Path, measure: Callable[[Any], Any], cases: Sequence[Any] = NUMBERS) -> np.ndarray:
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = json.loads(path.read_text()) if path.exists() else []
    for case in cases[len(rows) :]:
        rows.append(measure(case))
        path.write_text(json.dumps(rows))
    return np.maximum(rows, peers.FLOOR)
