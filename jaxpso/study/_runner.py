"""Running a study's cells, and skipping those that its folder already holds."""

import contextlib
import dataclasses
import functools
import os
import platform
import time
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from jaxpso._core.problem import Problem
from jaxpso._util.progress import tqdm
from jaxpso.driver.result import Result, Status
from jaxpso.driver.run import run as run_cell
from jaxpso.driver.store import identity
from jaxpso.study import _spec, _store
from jaxpso.study._cells import Cell
from jaxpso.study._programs import Programs


def run(
    spec: Any, out: str | os.PathLike[str], *, progress: bool = False, mesh: Any = None
) -> pd.DataFrame:
    """Run the cells of `spec` that the folder `out` lacks, and return all runs as in `load`.

    `spec` is the path of a TOML file, or a dictionary with the same keys. A cell that fails gives
    a warning, and the others go on. `mesh` is as in `jaxpso.run`.
    """
    for cell, reason in run_cells(_spec.read(spec), Path(out), progress, mesh).items():
        warnings.warn(f"{cell} failed: {reason}", stacklevel=2)
    return _store.load(out)


def run_cells(cells: list[Cell], folder: Path, progress: bool, mesh: Any = None) -> dict[str, str]:
    """Returns the reason for each cell that failed."""
    if (folder / "study.json").exists():
        _store.read_plan(folder)  # refuses another program's file, or a later format
    cells = _as_stored(cells, folder)
    failures: dict[str, str] = {}
    writes, programs = jax.process_index() == 0, Programs(cells)
    if writes:
        _store.write_plan(folder, cells, failures)
    todo = sum(not (folder / "cells" / cell.file_name).exists() for cell in cells)
    try:
        with tqdm(total=todo, disable=not progress, unit="cell", smoothing=0.05) as bar:
            for group in _groups(cells, programs):
                bar.set_postfix_str(str(group[0]), refresh=False)
                try:
                    with jax.enable_x64(group[0].precision == "float64"):
                        done = _run_group(group, programs, folder, mesh, writes)
                except Exception as error:  # the user's objective may raise anything
                    reason = " ".join(f"{type(error).__name__}: {error}".split())
                    failures |= dict.fromkeys(map(str, group), reason)
                    done = len(group)
                bar.total = max(bar.total, bar.n + done)
                bar.update(done)
    finally:
        if writes:
            _store.write_plan(folder, cells, failures)
            _store.write_runs(folder)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxpso study")
    return failures


def _as_stored(cells: list[Cell], folder: Path) -> list[Cell]:
    """An earlier `auto`'s runs stand if they are complete. Two revisions never share a table."""
    earlier = [dataclasses.replace(cell, first_revision=True) for cell in cells]
    pairs = [
        (old, new)
        for old, new in zip(earlier, cells, strict=True)
        if old.file_name != new.file_name
    ]
    if not pairs or all((folder / "cells" / new.file_name).exists() for _, new in pairs):
        return cells
    return earlier if all(_is_stored(old, folder) for old, _ in pairs) else cells


def _is_stored(cell: Cell, folder: Path) -> bool:
    found = _store.read_cell(folder, cell.file_name)
    if found is None or found[0]["problem"] is None:
        return found is not None
    with jax.enable_x64(cell.precision == "float64"), contextlib.suppress(Exception):
        made = identity.of_problem(cell.function.build(cell.dim, cell.seed))
        return identity.difference(found[0]["problem"], made) is None
    return False  # running the cell will report the user's error


def _groups(cells: list[Cell], programs: Programs) -> Iterator[list[Cell]]:
    """The cells of a sweep go together, and the others alone. Those of one program are adjacent."""
    groups: dict[Any, dict[Any, list[Cell]]] = {}
    for i, cell in enumerate(cells):
        together = (cell.sweep, cell.function_label) if cell.sweep else i
        groups.setdefault(programs.key(cell), {}).setdefault(together, []).append(cell)
    for same_program in groups.values():
        yield from same_program.values()


def _run_group(group: list[Cell], programs: Programs, folder: Path, mesh: Any, writes: bool) -> int:
    first = group[0]
    problem = first.function.build(first.dim, first.seed)
    # The settings name the user's function, but only its values can show that it was edited.
    made = identity.of_problem(problem) if ":" in first.function.name else None

    def is_due(cell: Cell) -> bool:
        found = _store.read_cell(folder, cell.file_name)
        return found is None or identity.difference(found[0]["problem"], made) is not None

    due = np.array([is_due(cell) for cell in group])
    if jax.process_count() > 1:
        due = multihost_utils.broadcast_one_to_all(due)
    if not due.any():
        return 0
    for cell, stale in zip(group, due, strict=True):
        if stale and writes:
            _store.set_aside(folder, cell.file_name)
    started = time.perf_counter()
    results = _solve(group, programs.shared(first, problem), mesh)
    about = {
        "problem": made,
        "f_opt": problem.f_opt,
        "versions": _versions(),
        "device": jax.devices()[0].device_kind,
        "seconds": (time.perf_counter() - started) / len(group),
    }
    for cell, result, stale in zip(group, results, due, strict=True):
        if stale and writes:
            _store.write_cell(folder, cell, about, _arrays(result, problem))
    return int(due.sum())


def _solve(group: list[Cell], problem: Problem, mesh: Any) -> list[Result]:
    cell = group[0]
    solve = functools.partial(
        run_cell,
        f=problem,
        key=cell.seed,
        n_runs=cell.runs,
        max_evals=cell.max_evals,
        record=cell.record and _reader(cell.record),
        keep_state=False,
        mesh=mesh,
    )
    if len(group) > 1 and not problem.on_host and jax.process_count() == 1:
        # The whole sweep runs even if part of it is stored, so a resumed one has the same bits.
        stacked = jax.tree.map(lambda *values: np.array(values), *(c.variant for c in group))
        swept = jax.device_get(jax.vmap(solve)(stacked))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], swept) for i in range(len(group))]
    results = []
    for member in group:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "interrupted")
            results.append(jax.device_get(solve(member.variant)))
        if (results[-1].status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt  # half a cell is no result
    return results


@functools.cache
def _reader(field: str) -> Any:
    return lambda state: getattr(state, field)


def _arrays(result: Result, problem: Problem) -> dict[str, Any]:
    names = ("best_f", "n_evals", "n_gradients", "status", "violation")
    arrays = {name: getattr(result, name) for name in names}
    if problem.space is None:
        arrays["best_x"] = problem.layout.ravel(result.best_x, np)
    else:
        arrays["best_x"] = problem.space.as_numbers(result.coordinates)
    arrays["evals"], arrays["curve"] = result.history.evals, result.history.best_f
    return arrays | (
        {} if result.history.recorded is None else {"recorded": result.history.recorded}
    )


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("jaxpso", "jax", "jaxlib", "numpy")}
    return packages | {"python": platform.python_version()}
