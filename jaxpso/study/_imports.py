"""`add_runs`: another program's results in a study's tables."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxpso._util import checks
from jaxpso._util.files import local_path
from jaxpso._util.folders import Folder
from jaxpso.study import _sheets, _store
from jaxpso.study._sheets import Sheet, plain
from jaxpso.study._store import Stored

_HEADERS = {
    "variant": ("variant", "algorithm", "algo", "method", "optimizer", "optimiser", "solver"),
    "function": ("function", "func", "problem", "benchmark", "fid"),
    "dim": ("dim", "dims", "d", "dimension", "dimensions"),
    "run": ("run", "trial", "repetition", "rep", "seed"),
    "error": ("error", "err", "finalerror"),
    "best_f": ("bestf", "best", "fun", "value", "bestvalue", "fitness", "bestfitness"),
    "n_evals": ("nevals", "evals", "evaluations", "nfev", "fes"),
}
_MEANINGS = {name: meaning for meaning, names in _HEADERS.items() for name in names}
_BELOW = 1e-6  # the optimum, relative to its size, that rounding explains
_RUN_NUMBER = r"\D{0,6}\d+(\.0)?"  # such as 1, #1 or Trial 1
_SUMMARY = re.compile(
    r"\b(mean|average|avg|median|std|stdev|stddev|sd|deviation|var|variance|min|minimum|max|maximum"
    r"|best|worst|sum|total|count)\b",
    re.IGNORECASE,
)


def add_runs(
    folder: str | os.PathLike[str],
    table: Any,
    *,
    variant: str | None = None,
    dim: int | None = None,
    values: str | None = None,
) -> pd.DataFrame:
    """Put another program's results into a study, and return all runs as in `load`.

    Their label ends in "(imported)". They replace those imported before for the same variant and
    case. If anything is wrong, nothing is stored.

    Args:
        table: The path of a CSV file, or a DataFrame. It has a row for each run, with the columns
            variant, function, dim, and error or best_f; n_evals is optional. Or else it has a
            column for each function. "F3" or 3 stands for the study's one function of that number.
        variant, dim: For a table without that column. `dim` may be left out if the study has one.
        values: "error" or "best_f", for a table with a column for each function.
    """
    path = local_path("folder", folder)
    values = None if values is None else checks.one_of("values", values, ["error", "best_f"])
    with Folder(path, "study", None):
        own = [cell for cell in _store.read(path)[0] if not cell.is_imported]
        cases = {(cell.function, cell.dim): cell for cell in own if not cell.indicators}
        if not cases:
            raise ValueError(f"{path} has no finished cell with one objective; run the study first")
        functions = _spellings([function for function, _ in cases])
        sheet = _sheets.read(
            table, lambda name: plain(name) in _MEANINGS or plain(name) in functions
        )
        runs = _runs(sheet, functions, values)
        dims = {dim for _, dim in cases}
        given = {"variant": variant, "dim": dim}
        for name, value in given.items():
            if name in runs and value is not None:
                raise ValueError(f"the table has a column for {name}, so leave {name}= out")
            if name not in runs and value is None and (name == "variant" or len(dims) > 1):
                raise ValueError(f"the table has no column {name}; add one, or pass {name}=")
        given["dim"] = min(dims) if dim is None else checks.whole("dim", dim)
        runs = runs.assign(**{name: value for name, value in given.items() if name not in runs})
        groups = runs.groupby(["variant", "function", "dim"], sort=False)
        cells = [_cell(key, group, cases, sheet) for key, group in groups]
        for cell in cells:
            _store.write_import(path, cell)
        finished, missing = _store.read(path)
        _store.write_runs(path, _store.runs_table(finished))
    return _store.table_of(finished, missing)


def _spellings(functions: list[str]) -> dict[str, set[str]]:
    """The study's functions that each name may stand for."""
    found: dict[str, set[str]] = {}
    for function in functions:
        if number := re.search(r"_f(\d+)$", function):
            for name in (number[1], f"f{number[1]}", f"f{number[1]:0>2}"):
                found.setdefault(name, set()).add(function)
    return found | {
        name: {f for f in functions if plain(f) == name} for name in map(plain, functions)
    }


def _runs(sheet: Sheet, functions: dict[str, set[str]], values: str | None) -> pd.DataFrame:
    """A row for each, under the number of its line."""
    columns: dict[str, int] = {}
    for place, name in enumerate(sheet.header):
        if (meaning := _MEANINGS.get(plain(name))) in columns:
            other = sheet.header[columns[meaning]]
            if meaning != "run":
                raise ValueError(f"the columns {other!r} and {name!r} mean the same; keep one")
        elif meaning is not None:
            columns[meaning] = place
    _refuse_summaries(sheet, functions)
    if "error" in columns:
        columns.pop("best_f", None)  # it is not needed then, and so may be blank
    for optional in columns.keys() & {"run", "n_evals"}:
        if not sheet.filled(columns[optional]).rows:
            del columns[optional]
    read = {"variant": sheet.labels, "function": sheet.texts, "run": sheet.texts}
    read |= {"dim": sheet.counts, "n_evals": lambda column: sheet.filled(column).counts(column)}
    runs = pd.DataFrame({k: read.get(k, sheet.numbers)(place) for k, place in columns.items()})
    if "function" not in runs:
        runs = _stacked(sheet, runs, functions, values)
    elif not {"error", "best_f"} & {*runs}:
        raise ValueError(f"the table needs a column error or best_f, but has {sheet.header}")
    for line, name in runs["function"].drop_duplicates().items():
        if len(meant := functions.get(plain(name), ())) != 1:
            known = sorted(meant or set().union(*functions.values()))
            raise ValueError(f"{sheet.place(line)}: {checks.unknown('function', name, known)}")
    return runs.assign(function=[min(functions[plain(name)]) for name in runs["function"]])


def _refuse_summaries(sheet: Sheet, functions: dict[str, set[str]]) -> None:
    """Raise at a row that sums up the runs, such as their mean, and so is no run itself."""
    for place, name in enumerate(sheet.header):
        cells = {line: row[place] for line, row in sheet.rows.items()}
        meaning = _MEANINGS.get(plain(name))
        labels_the_runs = meaning == "run" or (
            place == 0 and meaning is None and plain(name) not in functions
        )
        is_numbered = labels_the_runs and re.fullmatch(_RUN_NUMBER, next(iter(cells.values())))
        counts = Counter(cells.values())
        for line, text in cells.items():
            is_named_so = bool(_SUMMARY.fullmatch(text.rstrip(".:")))
            if is_numbered:
                is_summary = bool(_SUMMARY.search(text)) or not re.search(r"\d", text)
            elif meaning == "variant":  # one that is called SD has as many rows as the others
                is_summary = is_named_so and counts[text] < max(counts.values())
            else:
                is_summary = is_named_so and labels_the_runs
            if is_summary:
                raise ValueError(f"{sheet.place(line)} is {text!r}, and no run; remove it")


def _stacked(sheet: Sheet, rest: pd.DataFrame, functions: Any, values: str | None) -> pd.DataFrame:
    """From a column for each function."""
    # A column of remarks is left out. One of numbers must be a function's, and may be misspelt.
    names = {
        place: name
        for place, name in enumerate(sheet.header)
        if plain(name) not in {"", *_MEANINGS}
        and (plain(name) in functions or sheet.has_numbers(place))
    }
    if not any(plain(name) in functions for name in names.values()):
        raise ValueError(f"the table needs a column function, but has {sheet.header}")
    if values is None:
        raise ValueError(
            'the table has a column for each function; pass values="error" or "best_f"'
        )
    found = [
        pd.DataFrame({"function": name, values: sheet.numbers(i)}) for i, name in names.items()
    ]
    return pd.concat([each.join(rest[rest.columns.difference([values])]) for each in found])


def _cell(names: Any, runs: pd.DataFrame, cases: Any, sheet: Sheet) -> Stored:
    variant, function, dim = names
    where = f"{variant} on {function}, D = {dim}"
    if (own := cases.get((function, dim))) is None:
        raise ValueError(f"{sheet.place(runs.index[0])}: the study has no {function} at D = {dim}")
    if "run" in runs and (repeated := runs.index[runs["run"].duplicated()]).size:
        raise ValueError(f"{sheet.place(repeated[0])} repeats a run of {where}; give each one row")
    f_opt = own.about["f_opt"]
    errors = runs["error"] if "error" in runs else runs["best_f"] - (f_opt or 0)
    if f_opt is not None and (errors < -_BELOW * max(abs(f_opt), 1)).any():
        raise ValueError(
            f"{sheet.place(errors.idxmin())}: {where} is below the optimum of {f_opt:g}. If the "
            "numbers are errors, name them error"
        )
    n_evals = runs["n_evals"].to_numpy() if "n_evals" in runs else np.full(len(runs), np.nan)
    if (n_evals > 1.01 * (budget := own.about["settings"]["max_evals"])).any():
        checks.warn(f"{where} has spent more than the study's budget of {budget:,} evaluations")
    arrays = {"error": errors.fillna(np.inf).to_numpy(), "n_evals": n_evals}
    return Stored(f"{variant} (imported)", function, int(dim), {"source": sheet.name}, arrays)
