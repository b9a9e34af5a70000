"""A study's report: what it says, in what order."""

import os
from pathlib import Path

import pandas as pd

from jaxpso._util import checks
from jaxpso.study import _formats, _plots, _statistics, _store
from jaxpso.study._formats import Block, Heading, Picture, Table, Text, number
from jaxpso.study._statistics import ALPHA, TESTS, wide
from jaxpso.study._store import Stored


def report(
    folder: str | os.PathLike[str],
    *,
    reference: str | None = None,
    test: str = "ranksum",
    holm: bool = False,
    zero: float = 1e-8,
) -> Path:
    """Write a study's tables and plots into its folder, and return the HTML page's path.

    Args:
        folder: The study's folder.
        reference: The label of the variant that is tested against the others; the first, if None.
        test: "ranksum", "signedrank" or "ttest".
        holm: Apply Holm's correction.
        zero: In tests and ranks, errors below this count as 0.
    """
    folder, test, zero = (
        Path(folder),
        checks.one_of("test", test, TESTS),
        checks.real("zero", zero, 0),
    )
    cells, missing = _store.read(folder)
    if not cells:
        raise ValueError(f"{folder} has no finished cell yet; {missing[0]}")
    runs = _store.runs_table(cells)
    labels = list(runs["variant"].unique())
    if reference is not None and reference not in labels:
        alike = [label for label in labels if label.lower() == reference.lower()]
        if len(alike) != 1:
            raise ValueError(checks.unknown("reference", reference, labels))
        reference = alike[0]

    blocks: list[Block] = [provenance(cells), *absences(missing), *_errors(runs)]
    if len(labels) > 1:
        blocks += _tests(runs, reference or labels[0], test, holm, zero) + _ranks(runs, zero)
    blocks += [Heading("Convergence"), *curves(cells, "convergence", floor=1e-16)]
    caption = (
        "ECDFs over all cases: of 51 targets from 1e2 to 1e-8 reached, and of the final errors."
    )
    blocks += [Heading("Distribution"), Picture("ecdf", caption, _plots.ecdf(cells))]
    return _formats.write(folder, f"Study {folder.resolve().name}", blocks)


def provenance(cells: list[Stored]) -> Text:
    def all_of(*keys: str) -> str:
        values = [cell.about for cell in cells]
        for key in keys:
            values = [value[key] for value in values]
        return " or ".join(f"{v:,}" if isinstance(v, int) else v for v in sorted(set(values)))  # type: ignore[type-var, misc]

    seconds = sum(cell.about["seconds"] for cell in cells)
    dated = any(cell.about["settings"]["variant"].get("revision") == 1 for cell in cells)
    return Text(
        f"{len(cells)} cells of {all_of('settings', 'runs')} runs, in "
        f"{all_of('settings', 'precision')} with seed {all_of('settings', 'seed')}; "
        f"jaxpso {all_of('versions', 'jaxpso')} and JAX {all_of('versions', 'jax')} on "
        f"{all_of('device')}; {seconds:,.0f} s with compilation."
        + " The runs of auto are from its revision 1; a new folder gets today's."
        * dated
    )


def absences(missing: list[str]) -> list[Block]:
    return [Heading("Cells without a result"), *map(Text, missing)] if missing else []


def curves(cells: list[Stored], name: str, floor: float) -> list[Block]:
    caption = f"The median error and its quartiles, drawn no lower than {floor:g}."
    pictures = enumerate(_plots.convergence(cells, floor), start=1)
    return [Picture(f"{name}_{page}", caption, png) for page, png in pictures]


def across(table: pd.DataFrame, text: list[str]) -> pd.DataFrame:
    """One text for each row of `table`, set out with cases down and variants across."""
    return wide(table.assign(text=text), "text").reset_index(allow_duplicates=True)


def _errors(runs: pd.DataFrame) -> list[Block]:
    table = _statistics.summary(runs)
    spread = [f"{number(row.mean)} ± {number(row.std)}" for row in table.itertuples()]
    return [
        Heading("Error: mean ± standard deviation"),
        Table(across(table, spread), "summary", table),
        Heading("Error: median"),
        Table(across(table, list(map(number, table["median"])))),
    ]


def _tests(runs: pd.DataFrame, reference: str, test: str, holm: bool, zero: float) -> list[Block]:
    tests = _statistics.compare(runs, reference, test, holm, zero)
    means = _statistics.floored(wide(_statistics.summary(runs), "mean"), zero)
    outcomes = [f"{row.outcome}, p = {row.p:.2g}" for row in tests.itertuples()]
    return [
        Heading(f"{reference} against the others"),
        Text(
            f"{TESTS[test]}, two-sided at {ALPHA}, with{'' if holm else 'out'} Holm's correction. "
            f"A win means that {reference} has the lower error. Errors below {zero:g} count as 0. "
            "The p over cases is from a signed-rank test on the mean errors."
        ),
        Table(across(tests, outcomes), "tests", tests),
        Table(_statistics.tally(tests, means, reference, holm), "wins"),
    ]


def _ranks(runs: pd.DataFrame, zero: float) -> list[Block]:
    means = _statistics.floored(wide(_statistics.summary(runs), "mean"), zero).dropna()
    if means.empty:
        return []
    table, p = _statistics.friedman(means)
    verdict = "needs three variants and two cases" if pd.isna(p) else f"gives p = {p:.2g}"
    return [
        Heading("Ranks"),
        Text(f"By mean error in {len(means)} cases. Friedman's test {verdict}."),
        Table(table, "ranks"),
        Picture("ranks", "Mean ranks.", _plots.ranks(table)),
    ]
