"""A study's report: what it says, in what order."""

import functools
import itertools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpso._util import checks
from jaxpso._util.files import local_path
from jaxpso._util.indicators import REFERENCE
from jaxpso.functions.catalog import competition
from jaxpso.study import _formats, _plots, _scores, _statistics, _store
from jaxpso.study._formats import Block, Heading, Picture, Table, Text, number
from jaxpso.study._statistics import ALPHA, CASE, TESTS, wide
from jaxpso.study._store import Stored
from jaxpso.variants import REGISTRY

_MOST_VARIANTS, _MOST_CASES = 9, 6  # across a table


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
    folder = local_path("folder", folder)
    test = checks.one_of("test", test, TESTS)
    zero = checks.real("zero", zero, 0)
    cells, missing = _store.read(folder)
    if not cells:
        raise ValueError(f"{folder} has no finished cell yet; {missing[0]}")
    labels = list(dict.fromkeys(cell.variant for cell in cells))
    if reference is not None and reference not in labels:
        alike = [label for label in labels if label.lower() == reference.lower()]
        if len(alike) != 1:
            raise ValueError(checks.unknown("reference", reference, labels))
        reference = alike[0]

    reference = reference or labels[0]
    compare = functools.partial(_comparison, reference=reference, test=test, holm=holm, zero=zero)
    own = [cell for cell in cells if not cell.is_imported]
    blocks: list[Block] = [origin(own), *_imports(cells), *absences(missing)]
    if plain := [cell for cell in cells if not cell.indicators]:
        note = ""
        if unknown := _without_optimum(plain):
            note = (
                f" No optimum is known for {', '.join(unknown)}, so those figures are values of f."
            )
        blocks += compare(_store.runs_table(plain), _noun(plain), note)
        blocks += _official_scores(plain)
        plain = [cell for cell in plain if not cell.is_imported]
        blocks += [Heading("Convergence"), *curves(plain, "convergence", floor=1e-16)]
        blocks += [Heading("Distribution"), _ecdf(plain)]
    if with_fronts := [cell for cell in cells if cell.indicators]:
        blocks += _fronts(with_fronts, compare)
    return _formats.write(folder, f"Study {folder.resolve().name}", blocks + _settings(own))


def _comparison(
    runs: pd.DataFrame, noun: str, note: str, *, reference: str, test: str, holm: bool, zero: float
) -> list[Block]:
    """By the column "error", which `noun` names."""
    tests = _statistics.compare(runs, reference, test, holm, zero)
    blocks = _values(runs, tests, reference, noun, note)
    if runs["variant"].nunique() > 1:
        means = _statistics.floored(wide(_statistics.summary(runs), "mean"), zero)
        blocks += _tests(runs, means, tests, reference, test, holm, zero, noun)
        blocks += _ranks(means.dropna(), noun)
    return blocks


def _imports(cells: list[Stored]) -> list[Block]:
    sources = dict.fromkeys((c.variant, c.about["source"]) for c in cells if c.is_imported)
    listed = "; ".join(f"{variant} from {source}" for variant, source in sources)
    text = (
        f"Another program made these runs: {listed}. jaxpso has not checked their budgets or their "
        "functions, and the plots of convergence and distribution lack them. Where two numbers of "
        "runs differ, the rank-sum test stands in for the signed-rank test."
    )
    return [Text(text)] if sources else []


def _official_scores(cells: list[Stored]) -> list[Block]:
    functions = {c.function: c.about["settings"]["function"] for c in cells if not c.is_imported}
    methods = {
        2017: (_scores.of_2017, "Half of 100 is for the mean errors, and half for their ranks."),
        2022: (
            _scores.of_2022,
            "It counts the rivals' runs that each run beats, and ties as half.",
        ),
    }
    blocks: list[Block] = []
    for year, (score, method) in methods.items():
        names = {k for k, v in functions.items() if len(v) == 1 and competition(v["name"]) == year}
        runs = _scores.shared(_store.runs_table([c for c in cells if c.function in names]))
        if runs["variant"].nunique() > 1:
            text = (
                f"{method} It is over the {runs.groupby(CASE).ngroups} cases that all variants have"
            )
            text += ", and depends on the rivals, so it cannot be set beside a published score."
            if runs.groupby([*CASE, "variant"]).size().nunique() > 1:
                text += (
                    " Warning: the numbers of runs differ, which the official rules do not allow."
                )
            blocks += [
                Heading(f"The score of CEC {year}"),
                Text(text),
                Table(score(runs), f"score_{year}"),
            ]
    return blocks


def _fronts(cells: list[Stored], compare: Any) -> list[Block]:
    note = f" The true front runs from 0 to 1, and the reference point is at {REFERENCE}."
    if unknown := dict.fromkeys(c.function for c in cells if "true_front" not in c.arrays):
        note += f" For {', '.join(unknown)}, the best points of all runs stand for it."
    runs, blocks = _store.runs_table(cells), []
    measures = {"hypervolume": ("hypervolume gap", "error"), "igd_plus": ("IGD+", "igd_plus")}
    for stem, (noun, column) in measures.items():
        for block in compare(runs.assign(error=runs[column]), noun, note):
            name = getattr(block, "name", None)
            blocks.append(block._replace(name=f"{stem}_{name}") if name else block)
    return [*blocks, Heading("Fronts"), *_plots.fronts(cells)]


def origin(cells: list[Stored]) -> Text:
    def all_of(*keys: str) -> str:
        values = [cell.about for cell in cells]
        for key in keys:
            values = [value[key] for value in values]
        return " or ".join(f"{v:,}" if isinstance(v, int) else v for v in sorted(set(values)))  # type: ignore[type-var, misc]

    seconds = sum(cell.about["seconds"] for cell in cells)
    variants = [cell.about["settings"]["variant"] for cell in cells]
    revisions = {(v["name"], v.get("revision", 0)) for v in variants}
    notes = [
        f" The runs of {name} are from its revision {n}; a new folder gets today's."
        for name, n in sorted(revisions)
        if name in REGISTRY and n < REGISTRY[name].revision
    ]
    return Text(
        f"{len(cells)} cells of {all_of('settings', 'runs')} runs, each with a budget of "
        f"{_budgets(cells)} evaluations, in "
        f"{all_of('settings', 'precision')} with seed {all_of('settings', 'seed')}; "
        f"jaxpso {all_of('versions', 'jaxpso')} and JAX {all_of('versions', 'jax')} on "
        f"{all_of('device')}."
        f" They took {seconds:,.0f} s with compilation.{''.join(notes)}"
    )


def absences(missing: list[str]) -> list[Block]:
    return [Heading("Cells without a result"), *map(Text, missing)] if missing else []


def curves(cells: list[Stored], name: str, floor: float) -> list[Block]:
    caption = (
        f"The median {_noun(cells)}, with its quartiles if the variants are few. A logarithmic "
        f"scale ends at {floor:g}."
    )
    return list(_plots.convergence(name, caption, cells, floor))


def across(table: pd.DataFrame, text: list[str], best: Any = False) -> list[Table]:
    """One text for each row of `table`, with cases down and variants across.

    With many variants they go down instead, in several tables. `best` marks rows of `table`.
    """
    filled = table.assign(text=text, best=best)
    texts, marks = wide(filled, "text"), wide(filled, "best").eq(True)
    if texts.shape[1] <= _MOST_VARIANTS:
        return [_marked(texts, marks)]
    texts.index = [f"{function}, D = {dim}" for function, dim in texts.index]
    parts = [slice(i, i + _MOST_CASES) for i in range(0, len(texts), _MOST_CASES)]
    return [_marked(texts.iloc[part].T, marks.iloc[part].T) for part in parts]


def _marked(texts: pd.DataFrame, marks: pd.DataFrame) -> Table:
    labels = np.zeros((len(texts), texts.index.nlevels), bool)
    return Table(texts.reset_index(allow_duplicates=True), best=np.hstack([labels, marks]))


def _with_data(tables: list[Table], name: str, data: pd.DataFrame) -> list[Block]:
    return [tables[0]._replace(name=name, data=data), *tables[1:]]


def _budgets(cells: list[Stored]) -> str:
    budgets = sorted({cell.about["settings"]["max_evals"] for cell in cells})
    return f"{budgets[0]:,}" if len(budgets) == 1 else f"{budgets[0]:,} to {budgets[-1]:,}"


def _without_optimum(cells: list[Stored]) -> list[str]:
    return list(dict.fromkeys(cell.function for cell in cells if not cell.has_optimum))


def _noun(cells: list[Stored]) -> str:
    known = {cell.has_optimum for cell in cells}
    return "error or value" if len(known) == 2 else "error" if known.pop() else "best value"


def _values(
    runs: pd.DataFrame, tests: pd.DataFrame, reference: str, noun: str, note: str
) -> list[Block]:
    table, title = _statistics.summary(runs), noun[0].upper() + noun[1:]
    failed = runs.assign(failed=runs["error"] == np.inf).groupby([*CASE, "variant"], sort=False)
    means = _distinct(table, "mean", tests, reference)
    spread = [
        f"{n} of {row.runs} runs failed or infeasible" if n else f"{mean} ± {number(row.std)}"
        for row, mean, n in zip(table.itertuples(), means, failed["failed"].sum(), strict=True)
    ]

    def is_best(name: str) -> pd.Series:
        return (table[name] == table.groupby(CASE)[name].transform("min")) & (table[name] < np.inf)

    note = f"The lowest of each case is in bold, whether or not its lead is significant.{note}"
    return [
        Heading(f"{title}: mean ± standard deviation"),
        Text(note),
        *_with_data(across(table, spread, is_best("mean")), "summary", table),
        Heading(f"{title}: median"),
        *across(table, _distinct(table, "median", tests, reference), is_best("median")),
    ]


def _distinct(table: pd.DataFrame, name: str, tests: pd.DataFrame, reference: str) -> list[str]:
    """A column as text, with the digits that its deviations and significant differences need."""
    values, digits = table.set_index([*CASE, "variant"])[name], dict[Any, int]()
    for row in tests[tests["outcome"] != "tie"].itertuples():
        a, b = (values[row.function, row.dim, each] for each in (reference, row.variant))
        gap = abs(a - b) / max(abs(a), abs(b)) if a != b and np.isfinite([a, b]).all() else 1
        needed = min(math.ceil(-math.log10(gap)) + 2, 17) if gap < 0.02 else 3
        digits[row.function, row.dim] = max(digits.get((row.function, row.dim), 3), needed)
    texts = []
    for (key, value), sd in zip(values.items(), table["std"], strict=True):
        to_sd = min(math.ceil(math.log10(abs(value) / sd)) + 1, 8) if 0 < sd < abs(value) else 3
        texts.append(f"{value:.{max(digits.get(key[:2], 3), to_sd)}g}")
    return texts


def _tests(
    runs: pd.DataFrame,
    means: pd.DataFrame,
    tests: pd.DataFrame,
    reference: str,
    test: str,
    holm: bool,
    zero: float,
    noun: str,
) -> list[Block]:
    if tests.empty:
        return []
    fewest_runs = int(runs.groupby([*CASE, "variant"]).size().min())
    outcomes = [f"{row.outcome}, p = {row.p:.2g}" for row in tests.itertuples()]
    method = (
        f"{TESTS[test]}, two-sided at {ALPHA}, with{'' if holm else 'out'} Holm's correction. "
        f"A win means that {reference} has the lower {noun}. Figures within {zero:g} of 0 count "
        "as 0. The p over cases is from a signed-rank test on the means."
    )
    if test == "ttest" and np.isinf(runs["error"]).any():
        method += " Where a run has failed or is infeasible, the rank-sum test stands in."
    return [
        Heading(f"{reference} against the others"),
        Text(method),
        *_too_few(fewest_runs, test, means.shape[1] - 1 if holm else 1),
        *_with_data(across(tests, outcomes), "tests", tests),
        Table(_statistics.tally(tests, means, reference, holm), "wins"),
    ]


def _too_few(runs: int, test: str, comparisons: int) -> list[Block]:
    sizes = itertools.count(1)
    enough = next(n for n in sizes if comparisons * _statistics.least_p(test, n) < ALPHA)
    warning = (
        f"Warning: {runs} runs are too few for this test to show any difference between samples "
        f"without equal values, so a tie says nothing. It needs at least {enough}."
    )
    return [Text(warning)] if runs < enough else []


def _ranks(means: pd.DataFrame, noun: str) -> list[Block]:
    if means.empty:
        return []
    table, p = _statistics.friedman(means)
    verdict = "needs three variants and two cases" if pd.isna(p) else f"gives p = {p:.2g}"
    return [
        Heading("Ranks"),
        Text(f"By mean {noun} in {len(means)} cases. Friedman's test {verdict}."),
        Table(table.sort_values("mean rank", kind="stable"), "ranks"),
        _plots.ranks(table),
    ]


def _ecdf(cells: list[Stored]) -> Picture:
    caption = "ECDFs over all cases: of 51 targets from 1e2 to 1e-8 reached,"
    caption += " and of the last errors."
    if _without_optimum(cells):
        caption += " Where no optimum is known, the best value of any run stands for it."
    return _plots.ecdf(caption, cells)


def _settings(cells: list[Stored]) -> list[Block]:
    def options(cell: Stored) -> str:
        """The first files hold only the options that differ from the defaults."""
        given = cell.about.get("all_settings", cell.about["settings"])["variant"]
        shown = (f"{k}={v}" for k, v in given.items() if k != "name" and (k, v) != ("revision", 0))
        return f"{given['name']}({', '.join(shown)})"

    variants = dict.fromkeys((cell.variant, options(cell)) for cell in cells)
    budgets = dict.fromkeys((c.function, f"{c.about['settings']['max_evals']:,}") for c in cells)
    blocks: list[Block] = [Heading("Settings")]
    blocks.append(Table(pd.DataFrame(list(variants), columns=["variant", "options"])))
    if len({budget for _, budget in budgets}) > 1:
        blocks.append(Table(pd.DataFrame(list(budgets), columns=["function", "budget"])))
    return blocks
