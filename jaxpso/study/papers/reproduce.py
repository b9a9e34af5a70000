"""Running a paper's protocol as a study, and setting our figures beside the published ones."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxpso import listed
from jaxpso._util import checks
from jaxpso._util.files import local_path
from jaxpso.study import _formats, _report
from jaxpso.study._cells import Cell, Function
from jaxpso.study._formats import Block, Heading, Table, Text
from jaxpso.study._runner import run_cells
from jaxpso.study._store import Stored
from jaxpso.study.papers import exhibits, matches, verdicts
from jaxpso.study.papers.outline import Exhibit, Grid, Paper, Reading, first
from jaxpso.study.papers.protocols import PAPERS
from jaxpso.study.papers.verdicts import Verdict

_CONTROL = "plain pso"


def reproduce(
    paper: str,
    out: str | os.PathLike[str],
    *,
    table: int | None = None,
    figure: int | None = None,
    quick: bool = False,
    shifted: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Redo a paper's experiments in the folder `out`, and write the report there.

    Returns a row for each published figure, with ours beside it. Its `match` is "same", "lower",
    "higher", "both solved" or "untestable", by a test on both means and deviations. `verdict` is
    a looser comparison, within 3x. `repeat` marks a cell that another row stands for.

    Args:
        paper: "rlpso", "ncopso", "swpso", "alsqe" or "acpso".
        out: The folder. A second call resumes.
        table: The number of one table. ACPSO's four figures and ALSQE-HPSO's first also count.
        figure: The number of one figure.
        quick: Take two algorithms, two functions and five runs from the first tables.
        shifted: Move every optimum that the protocol leaves in its usual place.
        progress: Show a progress bar.
    """
    name = checks.one_of("paper", paper, PAPERS)
    folder = local_path("out", out).absolute()
    done = redo(name, folder, _chosen(name, table, figure), quick, shifted, progress)
    claims = [(v.claim.text, v.outcome, v.evidence, v.explanation) for v in done.verdicts]
    blocks: list[Block] = [_report.origin(done.stored)] if done.stored else []
    blocks += [Text(done.paper.about), *_report.absences(done.missing)]
    if claims:
        shown = pd.DataFrame(claims, columns=["The paper claims", "Holds", "Evidence", "Cause"])
        blocks += [Heading("Claims"), Table(shown.drop(columns=["Cause"] * shifted), "claims")]
    notes = (("with every optimum moved", shifted), ("a quick sample", quick))
    title = ", ".join([done.paper.title, *(note for note, applies in notes if applies)])
    _formats.write(folder, title, blocks + done.blocks)
    done.rows.attrs["missing"] = done.missing
    return done.rows


class Redone(NamedTuple):
    paper: Paper
    stored: list[Stored]
    missing: list[str]
    rows: pd.DataFrame
    control: pd.DataFrame  # as `rows`, for plain pso in the place of the proposed algorithm
    verdicts: list[Verdict]
    blocks: list[Block]


def redo(
    name: str, folder: Path, keys: list[str], quick: bool, shifted: bool, progress: bool
) -> Redone:
    """The control and the other readings concern the published figures, so `shifted` has none."""
    paper, figures = PAPERS[name](), matches.published(name)
    whole = {key: paper.exhibits[key] for key in keys}
    chosen = {key: _cut(each) for key, each in first(3, whole).items()} if quick else whole
    readings = [] if quick or shifted else [r for r in paper.readings if r.exhibit in chosen]
    tables = [key for key in chosen if key in set(figures["table"])]
    controls = {key: list(map(_control, chosen[key].grids)) for key in tables if not shifted}
    grids = [grid for each in chosen.values() for grid in each.grids]
    grids += [*map(_labelled, readings), *(grid for each in controls.values() for grid in each)]
    cells = {str(cell): cell for grid in grids for cell in _cells(grid, shifted)}
    stored, missing = run_cells(list(cells.values()), folder, progress)
    if cells and not stored:
        raise ValueError(f"no cell finished; {missing[0]}")

    def compared(key: str, cells: list[Stored]) -> pd.DataFrame:
        rows = matches.beside(figures, key, cells, whole[key].grids[0].runs)
        for label, function in whole[key].impossible:
            is_cell = (rows["variant"] == label) & (rows["function"] == function)
            rows.loc[is_cell, "match"] = "untestable"
        return rows

    own = {key: _select(stored, each.grids) for key, each in chosen.items()}
    rows = _joined([compared(key, own[key]) for key in tables])
    rows["proposed"] = rows["variant"].astype(str).str.startswith(paper.proposed)
    labels = {key: next(iter(chosen[key].grids[0].algorithms)) for key in controls}
    renamed = {key: _renamed(_select(stored, controls[key]), labels[key]) for key in controls}
    control = _joined([compared(key, cells) for key, cells in renamed.items()])
    blocks = _summary(rows, control)
    blocks += [Heading("Where we depart from the paper"), *map(Text, paper.departures)]
    is_whole = not (quick or missing)
    claims = [claim for claim in paper.claims if claim.exhibit in chosen and is_whole]
    reread: list[tuple[Reading, Verdict]] = []
    for reading in readings:
        others = _select(stored, [_labelled(reading)])
        others = [dataclasses.replace(c, variant=c.variant.partition(" with ")[0]) for c in others]
        key = reading.exhibit
        exchanged = _select(own[key] + others, whole[key].grids)
        concerned = [c for c in claims if c.exhibit == key and not reading.is_against_text]
        under = [verdicts.judged(claim, exchanged) for claim in concerned]
        reread += [(reading, verdict) for verdict in under]
        blocks += exhibits.reading(
            reading, whole[key], own[key], others, rows, compared(key, others)
        )
        blocks += exhibits.claims(under)
    for key, exhibit in chosen.items():
        if own[key] or not exhibit.grids:
            blocks += exhibits.blocks(name, key, exhibit, own[key], rows[rows["table"] == key])
    found = [
        verdicts.explained(claim, own[claim.exhibit], [r for r in reread if r[1].claim is claim])
        for claim in claims
    ]
    return Redone(paper, stored, missing, rows, control, found, blocks)


def _chosen(name: str, table: int | None, figure: int | None) -> list[str]:
    known = PAPERS[name]().exhibits
    if table is not None and figure is not None:
        raise ValueError("give a table or a figure, not both")
    if figure is not None:
        keys = {key.lstrip("F"): key for key, each in known.items() if each.is_figure}
        return [keys[checks.one_of(f"{name} figure", str(figure), keys)]]
    numbers = [key for key in known if key.isdigit()]
    return list(known) if table is None else [checks.one_of(f"{name} table", str(table), numbers)]


def _cut(exhibit: Exhibit) -> Exhibit:
    grids = [grid._replace(algorithms=first(2, grid.algorithms)) for grid in exhibit.grids[:1]]
    grids = [grid._replace(functions=first(2, grid.functions), runs=5) for grid in grids]
    return exhibit._replace(grids=grids)


def _control(grid: Grid) -> Grid:
    return grid._replace(algorithms={_CONTROL: listed.pso()})


def _labelled(reading: Reading) -> Grid:
    algorithms = reading.grid.algorithms.items()
    return reading.grid._replace(algorithms={f"{k} with {reading.title}": v for k, v in algorithms})


def _renamed(cells: list[Stored], label: str) -> list[Stored]:
    return [dataclasses.replace(cell, variant=label) for cell in cells]


def _cells(grid: Grid, shifted: bool) -> list[Cell]:
    def moved(function: Function) -> Function:
        stays = not shifted or function.shifted or function.name.startswith(("cec", "radar", "cf1"))
        return function if stays else dataclasses.replace(function, shifted=True)

    budgets = grid.max_evals
    if not isinstance(budgets, dict):
        budgets = dict.fromkeys(grid.functions, budgets)
    cell = functools.partial(Cell, dim=grid.dim, runs=grid.runs, seed=0, record=grid.record)
    return [
        cell(label, name, variant, moved(f), max_evals=budgets[name])
        for name, f in grid.functions.items()
        for label, variant in grid.algorithms.items()
    ]


def _select(stored: list[Stored], grids: list[Grid]) -> list[Stored]:
    """Of two cells with the same labels, it takes the later."""
    known = {(cell.variant, cell.function, cell.dim): cell for cell in stored}
    wanted = [(a, f, g.dim) for g in grids for f in g.functions for a in g.algorithms]
    return [known[names] for names in wanted if names in known]


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    blank = pd.DataFrame(columns=[*matches.COLUMNS, "cell"])
    return matches.with_repeats(pd.concat(tables, ignore_index=True) if tables else blank)


def _summary(rows: pd.DataFrame, control: pd.DataFrame) -> list[Block]:
    groups = {
        "The paper's own algorithms": rows[rows["proposed"]],
        "Its baselines": rows[~rows["proposed"]],
        "Plain pso, against the figures of the paper's algorithm": control,
    }
    counted = [(name, *matches.counts(each)) for name, each in groups.items() if len(each)]
    if not counted:
        return []
    table = pd.DataFrame(counted, columns=["Cells of", *matches.MATCHES])
    heading = Heading("Are our figures the published ones?")
    return [heading, Text(matches.CRITERION), Table(table, "verdicts", rows)]
