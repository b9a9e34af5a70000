"""The official scores of the CEC competitions, from a table of runs."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from jaxpso.study._statistics import CASE, floored, wide

SOLVED = 1e-8
_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}  # of each D in 2017


def shared(runs: pd.DataFrame) -> pd.DataFrame:
    """The cases that all variants have."""
    counts = runs.groupby(CASE)["variant"].transform("nunique")
    return runs[counts == runs["variant"].nunique()]


def of_2017(runs: pd.DataFrame) -> pd.DataFrame:
    """Half of 100 is for the sum of the mean errors, and half for the sum of their ranks."""
    errors = runs.assign(error=floored(runs["error"], SOLVED))
    means = wide(
        errors.groupby([*CASE, "variant"], sort=False)["error"].mean().reset_index(), "error"
    )
    weights = means.index.get_level_values("dim").map(_WEIGHTS).to_numpy()
    sums = {"errors": means.mul(weights, axis=0).sum()}
    sums["ranks"] = means.rank(axis=1).mul(weights, axis=0).sum()
    table = pd.DataFrame({f"for {k}": 50 * (v.min() / v).fillna(1) for k, v in sums.items()})
    return _ranked(table.assign(score=table.sum(axis=1)))


def of_2022(runs: pd.DataFrame) -> pd.DataFrame:
    """The rivals' runs that each run beats. Of two that have solved a case, the sooner wins."""
    is_solved = runs["error"] < SOLVED
    keys = runs.assign(
        error=runs["error"].where(~is_solved, 0), n_evals=runs["n_evals"].where(is_solved, 0)
    )
    points = pd.Series(0.0, runs["variant"].unique())
    for _, case in keys.groupby(CASE):
        # Where an imported run does not say when, all that have solved the case are tied.
        evals = case["n_evals"] if case["n_evals"].notna().all() else np.zeros(len(case))
        order = np.unique(np.c_[case["error"], evals], axis=0, return_inverse=True)[1].ravel()
        beaten = pd.Series(rankdata(-order) - 1, case.index).groupby(case["variant"])
        points += beaten.sum() - beaten.size() * (beaten.size() - 1) / 2
    return _ranked(points.to_frame("score"))


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    return (
        table.sort_values("score", ascending=False, kind="stable")
        .rename_axis("variant")
        .reset_index()
    )
