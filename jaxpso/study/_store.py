"""A study's folder.

`study.json` lists the cells of the latest spec. Each is one file in `cells/`, named by a digest of
its settings, so a change of settings makes a new file and leaves the old one. `imported/` has the
cells of other programs.
"""

import collections
import dataclasses
import itertools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpso._util import indicators
from jaxpso._util.files import check_version, local_path, read_archive, write_archive, write_text
from jaxpso._util.sources import digest
from jaxpso.study._cells import Cell
from jaxpso.study._formats import csv_text
from jaxpso.study._report_files import write_unless_locked

FORMAT = 1
# Of a cell with fronts, whose `best_f` an earlier release would take for its result:
_FRONT_FORMAT = 2
_IMPORT_FORMAT = 1
COLUMNS = ["variant", "function", "dim", "run", "best_f", "error", "n_evals"]
_FRONT_COLUMNS = ["hypervolume", "igd_plus"]
NOT_RUN = "not run yet"
_OVERWRITTEN = ("runs.csv", "report.md", "report.tex", "report.html")


@dataclasses.dataclass(frozen=True)
class Stored:
    """A finished cell. The arrays have one row per run."""

    variant: str
    function: str
    dim: int
    about: dict[str, Any]  # settings, identity, f_opt, versions, device and seconds
    arrays: dict[str, np.ndarray]
    # Of its fronts, beside those of the other cells of its case:
    indicators: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def fronts(self) -> list[np.ndarray]:
        """Each run's objectives; none for a single objective."""
        return [f[~np.isnan(f[:, 0])].astype(float) for f in self.arrays.get("front_f", ())]

    @property
    def is_imported(self) -> bool:
        """Such a cell has no settings and no curves."""
        return "source" in self.about

    @property
    def has_optimum(self) -> bool:
        return self.about["f_opt"] is not None

    @property
    def errors(self) -> np.ndarray:
        """best_f - f_opt, or best_f where no optimum is known. An infeasible run has +inf.

        For fronts it is the gap in hypervolume.
        """
        if self.indicators:
            return self.indicators["gap"]
        if self.is_imported:
            return self.arrays["error"]
        error = self.arrays["best_f"].astype(float) - (self.about["f_opt"] or 0.0)
        return np.where(self.arrays["violation"] == 0, error, np.inf)

    @property
    def curves(self) -> np.ndarray:
        return self.arrays["curve"].astype(float) - (self.about["f_opt"] or 0.0)


def of_cell(cell: Cell, about: dict[str, Any], arrays: dict[str, Any]) -> Stored:
    return Stored(cell.variant_label, cell.function_label, cell.dim, about, arrays)


def with_indicators(cells: list[Stored]) -> list[Stored]:
    cases: dict[Any, list[int]] = collections.defaultdict(list)
    for i, cell in enumerate(cells):
        if "front_f" in cell.arrays:
            cases[cell.function, cell.dim].append(i)
    cells = cells.copy()
    for members in cases.values():
        fronts = [cells[i].fronts for i in members]
        found = indicators.compared(
            list(itertools.chain(*fronts)), cells[members[0]].arrays.get("true_front")
        )
        ends = itertools.pairwise(np.cumsum([0, *map(len, fronts)]))
        for i, (start, end) in zip(members, ends, strict=True):
            own = {name: values[start:end] for name, values in found.items()}
            cells[i] = dataclasses.replace(cells[i], indicators=own)
    return cells


def write_plan(folder: Path, cells: list[Cell], failures: dict[str, str]) -> None:
    write_text(folder / "study.json", _plan(cells, failures))


def check_folder(folder: Path) -> None:
    """Refuse one in which a study would overwrite another program's files, or a later format."""
    if (folder / "study.json").exists():
        read_plan(folder)
    elif not any(folder.glob("cells/*.npz")):
        for name in (name for name in _OVERWRITTEN if (folder / name).exists()):
            raise ValueError(f"{folder} has a {name} that is not a study's; name another folder")


def has_summary(folder: Path, cells: list[Cell], table: pd.DataFrame) -> bool:
    """Whether the plan and the table of runs are those of these cells, with no failure."""
    plan, runs = folder / "study.json", folder / "runs.csv"
    if not (plan.exists() and runs.exists()) or plan.read_text("utf-8") != _plan(cells, {}):
        return False
    is_later = runs.stat().st_mtime_ns > plan.stat().st_mtime_ns
    return is_later or runs.read_bytes() == csv_text(table).encode()


def _plan(cells: list[Cell], failures: dict[str, str]) -> str:
    def entry(cell: Cell) -> dict[str, Any]:
        labels = {"variant": cell.variant_label, "function": cell.function_label, "dim": cell.dim}
        return labels | {"file": cell.file_name, "failure": failures.get(str(cell))}

    return json.dumps({"format": FORMAT, "cells": list(map(entry, cells))}, indent=1)


def read_plan(folder: Path) -> list[dict[str, Any]]:
    path = folder / "study.json"
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no study; make one with jaxpso study SPEC --out DIR"
        )
    try:
        plan = json.loads(path.read_text(encoding="utf-8"))
        version = plan["format"]
    except (ValueError, KeyError, TypeError):
        message = f"{path} is damaged or not a study's; move it away and run again"
        raise ValueError(message) from None
    check_version(path, version, FORMAT)
    return plan["cells"]


def write_cell(folder: Path, file_name: str, cell: Stored) -> None:
    version = _FRONT_FORMAT if "front_f" in cell.arrays else FORMAT
    write_archive(folder / "cells" / file_name, {"format": version} | cell.about, cell.arrays)


def read_cell(folder: Path, file_name: str) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """None if the file is missing or damaged."""
    path = folder / "cells" / Path(file_name).name
    return read_archive(path, _FRONT_FORMAT) if path.exists() else None


def set_aside(folder: Path, file_name: str) -> None:
    """Keep an outdated file under another name."""
    path = folder / "cells" / file_name
    if path.exists():
        path.rename(path.with_suffix(f".{path.stat().st_mtime_ns}.old"))


def read(folder: Path) -> tuple[list[Stored], list[str]]:
    """The finished cells, and a line on each of the others."""
    finished, missing = [], []
    for entry in read_plan(folder):
        names = entry["variant"], entry["function"], entry["dim"]
        if not entry["failure"] and (found := read_cell(folder, entry["file"])):
            finished.append(Stored(*names, *found))
        else:
            missing.append("{} on {}, D = {}: ".format(*names) + (entry["failure"] or NOT_RUN))
    return completed(folder, finished), missing


def completed(folder: Path, cells: list[Stored]) -> list[Stored]:
    """With their indicators, and with the imported runs of their cases."""
    cases, imported = {(cell.function, cell.dim): cell for cell in cells}, []
    for path in sorted(folder.glob("imported/*.npz")):
        if (found := read_archive(path, _IMPORT_FORMAT)) is None:
            raise ValueError(f"{path} is damaged; remove it, and add those runs again")
        about, arrays = found
        if own := cases.get((about["function"], about["dim"])):
            arrays["best_f"] = arrays["error"] + (own.about["f_opt"] or 0.0)
            about["f_opt"] = own.about["f_opt"]
            imported.append(Stored(about["variant"], own.function, own.dim, about, arrays))
    imported.sort(key=lambda cell: (cell.variant, [*cases].index((cell.function, cell.dim))))
    return with_indicators(cells) + imported


def write_import(folder: Path, cell: Stored) -> None:
    names = {"variant": cell.variant, "function": cell.function, "dim": cell.dim}
    path = folder / "imported" / f"{digest(json.dumps(names).encode())}.npz"
    write_archive(path, {"format": _IMPORT_FORMAT} | names | cell.about, cell.arrays)


def runs_table(cells: list[Stored]) -> pd.DataFrame:
    rows = []
    for cell in cells:
        best_f, n_evals = (cell.arrays[name].tolist() for name in ("best_f", "n_evals"))
        blank = np.full(len(best_f), np.nan)
        more = (cell.indicators.get(name, blank) for name in _FRONT_COLUMNS)
        runs = zip(blank if cell.indicators else best_f, cell.errors, n_evals, *more, strict=True)
        rows += [(cell.variant, cell.function, cell.dim, i, *run) for i, run in enumerate(runs)]
    table = pd.DataFrame(rows, columns=COLUMNS + _FRONT_COLUMNS)
    return table if any(cell.indicators for cell in cells) else table[COLUMNS].copy()


def write_runs(folder: Path, table: pd.DataFrame) -> None:
    write_unless_locked(folder / "runs.csv", csv_text(table).encode())


def table_of(finished: list[Stored], missing: list[str]) -> pd.DataFrame:
    table = runs_table(finished)
    table.attrs["missing"] = missing
    return table


def load(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """A study's runs, one to a row. `attrs["missing"]` lists the cells that have no result."""
    return table_of(*read(local_path("folder", folder)))
