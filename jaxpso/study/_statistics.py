"""The papers' statistics, from SciPy. Errors below `zero` count as 0, and so as ties."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

ALPHA = 0.05
CASE = ["function", "dim"]
TESTS = {
    "ranksum": "Wilcoxon rank-sum test",
    "signedrank": "Wilcoxon signed-rank test, paired by run",
    "ttest": "Welch's t-test",
}


def floored(errors: pd.Series | pd.DataFrame, zero: float) -> pd.Series | pd.DataFrame:
    return errors.mask(errors.abs() < zero, 0.0)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    errors = runs.groupby([*CASE, "variant"], sort=False)["error"]
    table = errors.agg(
        runs="size", mean="mean", std="std", median="median", best="min", worst="max"
    )
    return table.reset_index()


def wide(table: pd.DataFrame, values: str) -> pd.DataFrame:
    """Cases down and variants across, in the order of the spec."""
    cases = pd.MultiIndex.from_frame(table[CASE].drop_duplicates())
    pivot = table.pivot(index=CASE, columns="variant", values=values)
    return pivot.reindex(index=cases, columns=table["variant"].unique())


def two_sided(test: str, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The p-value, and a number that is negative if `a` tends to be the smaller."""
    if (np.concatenate([a, b]) == a[0]).all():
        return 1.0, 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # about samples that are nearly constant
        # A failed or infeasible run has an infinite error, which has a rank but no mean.
        is_unpaired = test == "signedrank" and len(a) != len(b)
        if (
            test == "ranksum"
            or is_unpaired
            or (test == "ttest" and not np.isfinite([*a, *b]).all())
        ):
            outcome = stats.mannwhitneyu(a, b)
            p, lean = outcome.pvalue, outcome.statistic - len(a) * len(b) / 2
        elif test == "signedrank":
            gaps = (a - b)[a != b]
            p = stats.wilcoxon(gaps).pvalue if len(gaps) else 1.0
            lean = np.sign(gaps) @ stats.rankdata(np.abs(gaps))
        else:
            lean, p = welch(a, b)
    return (1.0, 0.0) if np.isnan(p) else (float(p), float(lean))


def welch(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """t and p."""
    scale = np.abs([*a, *b]).max()  # the squares of errors near 1e-200 would underflow
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        t, p = stats.ttest_ind(a / scale, b / scale, equal_var=False)
    return t, p


def least_p(test: str, runs: int) -> float:
    """The p-value of two samples that lie as far apart as samples can."""
    low = np.arange(runs, dtype=float)
    return two_sided(test, low, 2 * low + 1e9)[0]


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return adjusted


def compare(
    runs: pd.DataFrame, reference: str, test: str, correct: bool, zero: float
) -> pd.DataFrame:
    """The reference against each other variant in each case. Holm's family is one case's tests."""
    rows = []
    for case, group in runs.groupby(CASE, sort=False):
        by_variant = floored(group["error"], zero).groupby(group["variant"], sort=False)
        samples = {name: errors.to_numpy() for name, errors in by_variant}
        if (own := samples.pop(reference, None)) is None or not samples:
            continue
        p, lean = np.array([two_sided(test, own, other) for other in samples.values()]).T
        for name, p_value, sign in zip(samples, holm(p) if correct else p, lean, strict=True):
            outcome = "tie" if p_value >= ALPHA else "win" if sign < 0 else "loss"
            rows.append((*case, name, p_value, outcome))
    return pd.DataFrame(rows, columns=[*CASE, "variant", "p", "outcome"])


def tally(
    comparisons: pd.DataFrame, means: pd.DataFrame, reference: str, correct: bool
) -> pd.DataFrame:
    """The reference's wins, ties and losses, and a signed-rank test on the cases' means."""
    rows = []
    for name, group in comparisons.groupby("variant", sort=False):
        paired = means[[reference, name]].dropna().to_numpy()
        counts = [int((group["outcome"] == outcome).sum()) for outcome in ("win", "tie", "loss")]
        rows.append((name, *counts, two_sided("signedrank", *paired.T)[0]))
    table = pd.DataFrame(rows, columns=["against", "win", "tie", "loss", "p over cases"])
    if correct:
        return table.assign(**{"p over cases": holm(table["p over cases"].to_numpy())})
    return table


def friedman(means: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """The variants' ranks over the cases that all of them have, and Friedman's p (or NaN)."""
    ranks = means.dropna().rank(axis=1)
    firsts = ranks.eq(ranks.min(axis=1), axis=0).sum()
    table = pd.DataFrame({"mean rank": ranks.mean(), "firsts": firsts})
    table = table.rename_axis("variant").reset_index()
    if ranks.shape[0] < 2 or ranks.shape[1] < 3:
        return table, np.nan
    if (ranks.nunique(axis=1) == 1).all():
        return table, 1.0
    return table, float(stats.friedmanchisquare(*ranks.to_numpy().T).pvalue)
