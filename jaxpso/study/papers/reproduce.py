"""Running a paper's protocol as a study, and setting our figures beside the published ones."""

import os
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpso._util import checks
from jaxpso.study import _formats, _plots, _report, _statistics, _store
from jaxpso.study._cells import Cell, Function
from jaxpso.study._formats import Block, Heading, Picture, Table, Text, number
from jaxpso.study._runner import run_cells
from jaxpso.study._store import Stored
from jaxpso.study.papers.protocols import PAPERS, Exhibit, Grid, Paper, first

VERDICTS = ["agrees", "better", "worse"]
_ZERO = 1e-8
_COLUMNS = ["table", "function", "dim", "variant", "statistic", "ours", "published", "verdict"]


def reproduce(
    paper: str,
    out: str | os.PathLike[str],
    *,
    table: int | None = None,
    quick: bool = False,
    shifted: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Redo a paper's experiments in the folder `out`, and write the report there.

    Returns a row for each published figure, with ours and a verdict.

    Args:
        paper: "rlpso", "ncopso", "swpso", "alsqe" or "acpso".
        table: The number of one table, or of one of ACPSO's figures. ALSQE-HPSO's 1 is its
            entropy curve.
        quick: Take two algorithms, two functions and five runs from the first tables.
        shifted: Move every optimum that the protocol leaves in its usual place.
    """
    name, folder = checks.one_of("paper", paper, PAPERS), Path(out)
    protocol = PAPERS[name]()
    exhibits = protocol.exhibits
    if table is not None:
        chosen = checks.one_of(f"{name} table", str(table), exhibits)
        exhibits = {chosen: exhibits[chosen]}
    if quick:
        exhibits = {key: _cut(exhibit) for key, exhibit in list(exhibits.items())[:3]}

    cells = {str(c): c for e in exhibits.values() for g in e.grids for c in _cells(g, shifted)}
    stored, missing = run_cells(list(cells.values()), folder, progress)
    if not stored:
        raise ValueError(f"no cell finished; {missing[0]}")
    blocks: list[Block] = []
    found = [pd.DataFrame(columns=_COLUMNS)]
    for key, exhibit in exhibits.items():
        if own := _select(stored, exhibit):
            word = "Figure" if exhibit.kind in ("curves", "entropy") else "Table"
            blocks.append(Heading(f"{word} {key}: {exhibit.title}"))
            if exhibit.kind == "errors":
                found.append(_verdicts(name, key, own))
                blocks += _beside(found[-1])
            else:
                blocks += _derived(key, exhibit, own)
    verdicts = pd.concat(found[1:] or found, ignore_index=True)
    verdicts["proposed"] = verdicts["variant"].astype(str).str.startswith(protocol.proposed)
    opening = [_report.provenance(stored), *_report.absences(missing), *_shares(verdicts)]
    _formats.write(folder, _title(protocol, quick, shifted), opening + blocks)
    verdicts.attrs["missing"] = missing
    return verdicts


def verdict(ours: float, published: float) -> str:
    """Two errors agree if they are within 3x, or both below 1e-8."""
    if max(ours, published) < _ZERO or published / 3 <= ours <= 3 * published:
        return "agrees"
    return "better" if ours < published else "worse"


def _title(paper: Paper, quick: bool, shifted: bool) -> str:
    notes = (("with every optimum moved", shifted), ("a quick sample", quick))
    return ", ".join([paper.title, *(note for note, applies in notes if applies)])


def _cut(exhibit: Exhibit) -> Exhibit:
    grid = exhibit.grids[0]
    algorithms, functions = first(2, grid.algorithms), first(2, grid.functions)
    return exhibit._replace(
        grids=[grid._replace(algorithms=algorithms, functions=functions, runs=5)]
    )


def _cells(grid: Grid, shifted: bool) -> list[Cell]:
    def moved(function: Function) -> Function:
        stays = not shifted or function.shifted or function.name.startswith(("cec", "radar", "cf1"))
        return function if stays else replace(function, shifted=True)

    budgets = grid.max_evals
    if not isinstance(budgets, dict):
        budgets = dict.fromkeys(grid.functions, budgets)
    return [
        Cell(
            label,
            name,
            variant,
            moved(f),
            grid.dim,
            grid.runs,
            budgets[name],
            0,
            record=grid.record,
        )
        for name, f in grid.functions.items()
        for label, variant in grid.algorithms.items()
    ]


def _select(stored: list[Stored], exhibit: Exhibit) -> list[Stored]:
    known = {(cell.variant, cell.function, cell.dim): cell for cell in stored}
    wanted = [(a, f, g.dim) for g in exhibit.grids for f in g.functions for a in g.algorithms]
    return [known[names] for names in wanted if names in known]


def _verdicts(paper: str, table: str, cells: list[Stored]) -> pd.DataFrame:
    with resources.files(__package__).joinpath("published.csv").open() as file:
        published = pd.read_csv(file, dtype={"table": str})
    published = published[(published["paper"] == paper) & (published["table"] == table)]
    published = published.rename(columns={"algorithm": "variant", "value": "published"})
    ours = _statistics.summary(_store.runs_table(cells))
    statistics = [name for name in ("mean", "median") if name in set(published["statistic"])]
    ours = ours.melt(["function", "dim", "variant"], statistics, "statistic", "ours")
    both = ours.merge(published, how="left").assign(table=table)
    verdicts = [
        None if pd.isna(row.published) else verdict(row.ours, row.published)
        for row in both.itertuples()
    ]
    return both.assign(verdict=verdicts)[_COLUMNS]


def _beside(verdicts: pd.DataFrame) -> list[Block]:
    blocks: list[Block] = []
    for statistic, rows in verdicts.groupby("statistic", sort=False):
        text = [
            f"{number(row.ours)} ({number(row.published)})"
            + (f" {row.verdict}" if row.verdict in VERDICTS[1:] else "")
            for row in rows.itertuples()
        ]
        blocks.append(Text(f"Our {statistic} error, and the published one. Unmarked cells agree."))
        blocks.append(Table(_report.across(rows, text)))
    return blocks


def _shares(verdicts: pd.DataFrame) -> list[Block]:
    rows: list[tuple[Any, ...]] = []
    for proposed, group in verdicts.dropna(subset="verdict").groupby("proposed"):
        counts = [int((group["verdict"] == word).sum()) for word in VERDICTS]
        share = f"{1 - counts[2] / sum(counts):.0%}"
        rows.insert(0, ("proposed" if proposed else "others", *counts, share))
    if not rows:
        return []
    table = pd.DataFrame(rows, columns=["algorithms", *VERDICTS, "agrees or better"])
    return [
        Text("A figure agrees if it is within 3x, or if both are below 1e-8."),
        Table(table, "verdicts", verdicts),
    ]


def _derived(key: str, exhibit: Exhibit, cells: list[Stored]) -> list[Block]:
    runs, published = _store.runs_table(cells), exhibit.published or {}
    summary = _statistics.summary(runs)
    if exhibit.kind == "entropy":
        caption = "The median quasi-entropy and its quartiles, in natural logarithms."
        return [Picture("entropy", caption, _plots.recorded(cells[0], "QE"))]
    if exhibit.kind == "curves":
        finals = Table(_report.across(summary, list(map(number, summary["mean"]))))
        return [
            *_report.curves(cells, f"figure_{key}", 1e-300),
            Text("The final mean errors."),
            finals,
        ]

    # The papers rank and test their raw errors, however small.
    means, reference = _statistics.wide(summary, "mean"), cells[0].variant
    if exhibit.kind == "ranks":
        table = _statistics.friedman(means)[0]
        return [Table(table.assign(**{"published mean rank": table["variant"].map(published)}))]
    test = "ttest" if exhibit.kind == "ttest" else "ranksum"
    tally = _statistics.tally(
        _statistics.compare(runs, reference, test, False, 0), means, reference, False
    )
    rows = []
    for name, *counts, p in tally.itertuples(index=False):
        theirs = published[name] if test == "ranksum" else [published[name]]
        rows.append(
            (name, "/".join(map(str, counts)), theirs[0], *([p, *theirs[1:]] * len(theirs[1:])))
        )
    columns = [f"{reference} against", "win/tie/loss", "published", "p over cases", "published p"]
    return [Table(pd.DataFrame(rows, columns=columns[: 3 if test == "ttest" else 5]))]
