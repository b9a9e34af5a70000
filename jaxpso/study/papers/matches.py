"""Our figures beside the published ones, and the test of whether they are the same."""

import decimal
import json
import math
from importlib import resources

import pandas as pd
from scipy import stats

from jaxpso.study import _statistics
from jaxpso.study._store import Stored
from jaxpso.study.papers.judges import ZERO

MATCHES = ["same", "both solved", "lower", "higher", "untestable"]
COLUMNS = ["table", "function", "dim", "variant", "statistic", "ours", "published", "verdict"]
COLUMNS += ["ours_sd", "published_sd", "match"]
CRITERION = (
    "A mean is lower or higher than the published one if Welch's t-test, on both means, standard "
    f"deviations and numbers of runs, tells them apart at {_statistics.ALPHA}. The published "
    "figures get the benefit of their rounding. Otherwise the two are the same, unless they are "
    "more than 10x apart: a stray run has then blinded the test, and the cell is untestable. So is "
    "a median, or a mean without its deviation. Both are solved if both are below 1e-8. A lower "
    "error is a difference too. Each cell counts once, however often the paper prints it."
)


def verdict(ours: float, published: float) -> str:
    """The loose criterion: two errors agree if they are within 3x, or both below 1e-8."""
    if max(ours, published) < ZERO or published / 3 <= ours <= 3 * published:
        return "agrees"
    return "better" if ours < published else "worse"


def match(
    ours: float, sd: float, n: int, printed: str, printed_sd: str | None, their_n: int
) -> str:
    """`printed` and `printed_sd` are text, because their digits tell how they were rounded."""
    published, rounding = float(printed), _rounding(printed)
    if max(ours, published) < ZERO:
        return "both solved"
    if ours == math.inf:
        return "higher"
    if printed_sd is None or math.isnan(sd):
        return "untestable"
    nearest = min(max(ours, published - rounding), published + rounding)
    their_sd = float(printed_sd) + _rounding(printed_sd)
    if ours == nearest:
        return "same"
    unit = max(sd, their_sd)  # the squares of tiny deviations would be 0
    if unit > 0:
        samples = (ours / unit, sd / unit, n), (nearest / unit, their_sd / unit, their_n)
        p = stats.ttest_ind_from_stats(*samples[0], *samples[1], equal_var=False).pvalue
        if p >= _statistics.ALPHA:
            return "same" if max(ours, nearest) <= 10 * min(ours, nearest) else "untestable"
    return "lower" if ours < published else "higher"


def _rounding(printed: str) -> float:
    number = decimal.Decimal(printed)
    return 0.5 * 10.0 ** int(number.as_tuple().exponent) if number else 0.0


def published(paper: str, name: str = "published.csv") -> pd.DataFrame:
    with resources.files(__package__).joinpath(name).open(encoding="utf-8") as file:
        table = pd.read_csv(file, dtype={"table": str, "value": str})
    return table[table["paper"] == paper].rename(columns={"algorithm": "variant"})


def beside(figures: pd.DataFrame, table: str, cells: list[Stored], their_runs: int) -> pd.DataFrame:
    """A row for each mean or median of these cells that the table has a place for."""
    names = ["dim", "function", "variant"]
    own = figures[figures["table"] == table].set_index([*names, "statistic"])["value"].to_dict()
    # A table that repeats a mean may leave out the deviation that an earlier one gives.
    by_kind = figures.pivot(index=["table", *names], columns="statistic", values="value")
    pairs = by_kind.reindex(columns=["mean", "std"]).dropna().droplevel("table")
    deviations = {(*key, mean): sd for key, mean, sd in pairs.itertuples()}
    rows = []
    for statistic in ("mean", "median"):
        if not any(key[-1] == statistic for key in own):
            continue
        for cell in cells:
            key, errors = (cell.dim, cell.function, cell.variant), pd.Series(cell.errors)
            ours, printed = errors.agg(statistic), own.get((*key, statistic))
            sd = errors.std() if statistic == "mean" else math.nan
            their_sd = deviations.get((*key, printed)) if statistic == "mean" else None
            row = [table, cell.function, cell.dim, cell.variant, statistic, ours]
            row += [float(printed or "nan"), printed and verdict(ours, float(printed))]
            row += [sd, float(their_sd or "nan")]
            row += [printed and match(ours, sd, len(errors), printed, their_sd, their_runs)]
            rows.append([*row, json.dumps(cell.about["settings"], sort_keys=True)])
    return pd.DataFrame(rows, columns=[*COLUMNS, "cell"])


def with_repeats(rows: pd.DataFrame) -> pd.DataFrame:
    """Marks all rows of a cell but the one that can be tested best."""
    weakness = rows["published"].isna() * 4 + rows["published_sd"].isna() * 2
    weakness += rows["statistic"] != "mean"
    ordered = rows.loc[weakness.sort_values(kind="stable").index]
    return rows.assign(repeat=ordered.duplicated("cell")).drop(columns="cell")


def counts(rows: pd.DataFrame) -> list[int]:
    distinct = rows[~rows["repeat"]]
    return [int((distinct["match"] == word).sum()) for word in MATCHES]
