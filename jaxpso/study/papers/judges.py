"""Whether a paper's claim holds in our runs. Each judge takes an exhibit's cells last."""

import collections
from collections.abc import Callable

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


def is_significantly_ahead(label: str, others: list[str], cells: list[Stored]) -> Finding:
    """By a signed-rank test on the functions' mean errors."""
    means = raw_errors(cells)
    tests = {
        other: _statistics.two_sided("signedrank", *means[[label, other]].to_numpy().T)
        for other in others
    }
    listed = ", ".join(f"{p:.2g} against {other}" for other, (p, _) in tests.items())
    holds = all(p < _statistics.ALPHA and lean < 0 for p, lean in tests.values())
    return Finding(holds, f"p = {listed}.")


def ranks_first(labels: list[str], cells: list[Stored]) -> Finding:
    ranks = raw_errors(cells).rank(axis=1).mean()
    others = ranks.drop(labels)
    shown = [*labels, others.idxmin()]
    listed = ", ".join(f"{label} {ranks[label]:.2f}" for label in shown)
    return Finding(bool(ranks[labels].max() < others.min()), f"Mean ranks: {listed}.")


def is_fastest(
    label: str, functions: list[str] | None, cells: list[Stored], places: int = 1
) -> Finding:
    areas = _areas(_on(functions, cells))
    is_placed = areas.rank(axis=1, method="min")[label] <= places
    return _all("First" if places == 1 else f"Among the first {places}", is_placed)


def levels_off(least: str, enough: str, most: str, cells: list[Stored]) -> Finding:
    """`most` is faster than `least`, and `enough` comes within a quarter of that gain."""
    areas = _areas(cells)
    gain, rest = areas[least] - areas[most], areas[enough] - areas[most]
    return _all("Within a quarter of the whole gain", rest.abs() < gain / 4)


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
    return _table(cells, lambda cell: getattr(np, statistic)(cell.errors))


def _table(cells: list[Stored], figure: Callable[[Stored], float]) -> pd.DataFrame:
    """Made without a table of the runs, as each claim is judged on many resamples."""
    rows: dict[tuple[str, int], dict[str, float]] = collections.defaultdict(dict)
    for cell in cells:
        rows[cell.function, cell.dim][cell.variant] = figure(cell)
    cases = pd.MultiIndex.from_tuples(rows, names=_statistics.CASE)
    return pd.DataFrame(list(rows.values()), cases).rename_axis(columns="variant")


def _areas(cells: list[Stored]) -> pd.DataFrame:
    """Speed, as the mean logarithm of the median error over the run, counted down to 1e-8."""
    areas = _table(cells, lambda cell: np.log(np.median(cell.curves, axis=0).clip(ZERO)).mean())
    return areas.droplevel("dim")


def _statistic(cells: list[Stored], name: str, functions: list[str] | None) -> pd.DataFrame:
    return _statistics.floored(raw_errors(_on(functions, cells), name).droplevel("dim"), ZERO)


def _on(functions: list[str] | None, cells: list[Stored]) -> list[Stored]:
    return [cell for cell in cells if functions is None or cell.function in functions]


def _all(what: str, met: pd.Series, link: str = "on") -> Finding:
    missed = f"; not {link} {', '.join(met.index[~met])}" if 0 < met.sum() < len(met) else ""
    return Finding(bool(met.all()), f"{what} {link} {met.sum()} of {len(met)}{missed}.")
