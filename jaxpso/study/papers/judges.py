"""Whether a paper's claim holds in our runs. Each judge takes an exhibit's cells last."""

import numpy as np
import pandas as pd

from jaxpso.study import _statistics, _store
from jaxpso.study._store import Stored
from jaxpso.study.papers.outline import Finding

ZERO = 1e-8  # lower errors count as solved, and so as equal
_LEAD = 100  # "orders of magnitude"


def is_lowest(label: str, functions: list[str] | None, cells: list[Stored]) -> Finding:
    means = _statistic(cells, "mean", functions)
    return _all("Lowest or solved", means[label] <= means.min(axis=1))


def beats(
    labels: list[str], other: str, functions: list[str] | None, cells: list[Stored]
) -> Finding:
    means = _statistic(cells, "mean", functions)
    is_lower = means[labels].lt(means[other], axis=0) | (means[labels] == 0)
    return _all("Lower or solved", is_lower.all(axis=1))


def wins_more(label: str, test: str, cells: list[Stored]) -> Finding:
    """On the raw errors, as the papers test them."""
    tests = _statistics.compare(_store.runs_table(cells), label, test, False, 0)
    scores = tests["outcome"].map({"win": 1, "tie": 0, "loss": -1})
    return _all("Ahead", scores.groupby(tests["variant"], sort=False).sum() > 0, "against")


def ranks_first(labels: list[str], cells: list[Stored]) -> Finding:
    ranks = raw_errors(cells).rank(axis=1).mean()
    others = ranks.drop(labels)
    shown = [*labels, others.idxmin()]
    listed = ", ".join(f"{label} {ranks[label]:.2f}" for label in shown)
    return Finding(bool(ranks[labels].max() < others.min()), f"Mean ranks: {listed}.")


def is_fastest(label: str, functions: list[str], cells: list[Stored], places: int = 1) -> Finding:
    """By the mean logarithm of the median error over the run, counted down to 1e-8."""
    areas = [
        (cell.function, cell.variant, np.log(np.median(cell.curves, axis=0).clip(ZERO)).mean())
        for cell in cells
        if cell.function in functions
    ]
    table = pd.DataFrame(areas, columns=["function", "variant", "area"])
    ranks = table.assign(rank=table.groupby("function")["area"].rank(method="min"))
    own = ranks[ranks["variant"] == label].set_index("function")["rank"]
    return _all("First" if places == 1 else f"Among the first {places}", own <= places)


def are_alike(cells: list[Stored]) -> Finding:
    medians = _statistic(cells, "median", None).clip(lower=ZERO)
    return _all("Medians solved or within 10x", medians.max(axis=1) <= 10 * medians.min(axis=1))


def is_ahead_early(label: str, other: str, cells: list[Stored]) -> Finding:
    shares = savings(label, other, cells)
    return _all(f"{_LEAD}x below the final median of {other} before the end", shares < 1)


def savings(label: str, other: str, cells: list[Stored]) -> pd.Series:
    """The share of the budget at which the median run is 100x below the other's final median."""
    goals = {c.function: np.median(c.errors) / _LEAD for c in cells if c.variant == other}
    shares = {}
    for cell in cells:
        if cell.variant == label and cell.function in goals:
            evals, is_there = cell.arrays["evals"], cell.curves <= goals[cell.function]
            needed = np.where(is_there, evals / evals[:, -1:], np.inf).min(axis=1)
            shares[cell.function] = np.median(needed)
    return pd.Series(shares, dtype=float)


def raw_errors(cells: list[Stored], statistic: str = "mean") -> pd.DataFrame:
    """Cases down and variants across. The papers rank and test their errors, however small."""
    return _statistics.wide(_statistics.summary(_store.runs_table(cells)), statistic)


def _statistic(cells: list[Stored], name: str, functions: list[str] | None) -> pd.DataFrame:
    table = raw_errors(cells, name).droplevel("dim")
    return _statistics.floored(table if functions is None else table.loc[functions], ZERO)


def _all(what: str, met: pd.Series, link: str = "on") -> Finding:
    missed = f"; not {link} {', '.join(met.index[~met])}" if 0 < met.sum() < len(met) else ""
    return Finding(bool(met.all()), f"{what} {link} {met.sum()} of {len(met)}{missed}.")
