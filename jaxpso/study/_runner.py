"""Running a study's cells, and skipping those that its folder already holds."""

import collections
import contextlib
import dataclasses
import math
import os
import platform
import time
import warnings
from collections.abc import Iterator
from functools import cache, partial, reduce
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpso._compile import doubles, internals, meshes
from jaxpso._compile import names as code_names
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._core.variant import Variant
from jaxpso._util.files import Arrays
from jaxpso._util.folders import Folder
from jaxpso._util.progress import tqdm
from jaxpso.driver import widening
from jaxpso.driver.asking import pools
from jaxpso.driver.run import run as run_cell
from jaxpso.functions.catalog import competition
from jaxpso.functions.fronts import known_front
from jaxpso.results.result import Result, trials_of
from jaxpso.store import migrations
from jaxpso.store.provenance import Provenance, Verdict
from jaxpso.store.recheck import Bests
from jaxpso.store.witnesses import Witnesses
from jaxpso.study import _spec, _store
from jaxpso.study._cells import Cell
from jaxpso.study._programs import Programs
from jaxpso.study._scores import SOLVED
from jaxpso.study._store import Stored


class Outcome(NamedTuple):
    finished: list[Stored]
    missing: list[str]  # a line on each of the other cells


def run(
    spec: Any, out: str | os.PathLike[str], *, progress: bool = False, mesh: Any = None
) -> pd.DataFrame:
    """Run the cells of `spec` that the folder `out` lacks, and return all runs as in `load`.

    `spec` is the path of a TOML file, or a dictionary with the same keys. A cell that fails gives
    a warning, and the others go on. `mesh` is as in `jaxpso.run`.
    """
    return _store.table_of(*run_cells(_spec.read(spec), out, progress, mesh))


def run_cells(cells: list[Cell], path: Any, progress: bool, mesh: Any = None) -> Outcome:
    """The outcome comes from memory, so it is whole even if the folder could not be written."""
    folder = Folder(path, "study", mesh)
    _store.check_folder(folder.path)
    with folder, meshes.unset():
        study = _Study(cells, folder)
        try:
            study.run(progress, mesh)
        finally:
            outcome = study.outcome()
            study.write_summary(outcome.finished)
    if folder.is_shared:
        internals.multihost().sync_global_devices("jaxpso study")
    for cell, reason in study.failures.items():
        warnings.warn(f"{cell} failed: {reason}", stacklevel=3)
    return outcome


class _Study:
    def __init__(self, cells: list[Cell], folder: Folder) -> None:
        self.folder, self.failures = folder, dict[str, str]()
        self.stored: dict[str, Stored] = {}
        self.cells = reduce(self._as_stored, migrations.REVISED, cells)
        self._by_file = collections.defaultdict(list)
        for cell in self.cells:
            self._by_file[cell.file_name].append(cell)
        self._outdated = [cell for cell in self.cells if not self._take_stored(cell)]
        self._is_tidy = False
        self._written: set[str] = set()

    def run(self, progress: bool, mesh: Any) -> None:
        due = np.array([str(cell) not in self.stored for cell in self.cells])
        if self.folder.is_shared:
            due = internals.multihost().broadcast_one_to_all(due)
        wanted = {str(cell) for cell, is_due in zip(self.cells, due, strict=True) if is_due}
        if not wanted:
            return
        self.folder.write(self._tidy)
        programs = Programs(self.cells)
        with tqdm(total=len(wanted), disable=not progress, unit="cell", smoothing=0.05) as bar:
            for group in _groups(self.cells, programs):
                names = wanted.intersection(map(str, group))
                if todo := names & {str(c) for c in group if c.file_name not in self._written}:
                    bar.set_postfix_str(str(group[0]), refresh=False)
                    self._attempt(todo, self._run_group, group, todo, programs, mesh)
                bar.update(len(names))

    def outcome(self) -> Outcome:
        names = list(map(str, self.cells))
        reasons = {name: self.failures.get(name, _store.NOT_RUN) for name in names}
        missing = [f"{name}: {reasons[name]}" for name in names if name not in self.stored]
        finished = [self.stored[name] for name in names if name in self.stored]
        return Outcome(_store.completed(self.folder.path, finished), missing)

    def write_summary(self, finished: list[Stored]) -> None:
        """A folder that is up to date is left alone, as it may be read-only."""
        path, table = self.folder.path, _store.runs_table(finished)
        if self._outdated or not _store.has_summary(path, self.cells, table):
            self._is_tidy = False
            if self.folder.write(self._tidy):
                self.folder.write(_store.write_runs, path, table)

    def _tidy(self) -> None:
        """Before any new cell is stored, no outdated one may be left to share a table with it."""
        if not self._is_tidy:
            for cell in self._outdated:
                if str(cell) not in self.stored and str(cell) not in self.failures:
                    _store.set_aside(self.folder.path, cell.file_name)
            _store.write_plan(self.folder.path, self.cells, self.failures)
            with contextlib.suppress(OSError):  # `write_runs` reports a file that is open elsewhere
                (self.folder.path / "runs.csv").unlink()
            self._is_tidy = True

    def _write_cell(self, cell: Cell, stored: Stored) -> None:
        self._tidy()
        _store.set_aside(self.folder.path, cell.file_name)
        _store.write_cell(self.folder.path, cell.file_name, stored)

    def _run_group(self, group: list[Cell], names: set[str], programs: Programs, mesh: Any) -> None:
        first = group[0]
        with doubles.fixed(first.precision):
            problem = first.function.build(first.dim, first.seed)
            questions = {str(c): _question(c, problem) for c in group if str(c) in names}
            started = time.perf_counter()
            results = _solve(group, programs.shared(first, problem), _target(first, problem), mesh)
        about = {
            "versions": _versions(),
            "device": jax.devices()[0].device_kind,
            "seconds": (time.perf_counter() - started) / len(group),
        }
        for cell, result in zip(group, results, strict=True):
            if provenance := questions.get(str(cell)):
                modes = dict(provenance.settings)
                variant, box = modes.pop("variant"), modes.pop("problem")
                header = about | {
                    "settings": cell.settings,
                    "problem": None,  # the first release had its functions here
                    "f_opt": problem.f_opt,
                    "all_settings": {"variant": variant, "problem": box | modes},  # defaults too
                    "identity": provenance.code() if _has_code(cell) else None,
                }
                self._keep(cell, header, _arrays(result, problem))

    def _keep(self, cell: Cell, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Cells that differ only in their labels share a file."""
        self.folder.write(self._write_cell, cell, _store.of_cell(cell, header, arrays))
        self._written.add(cell.file_name)
        for twin in self._by_file[cell.file_name]:
            self.stored[str(twin)] = _store.of_cell(twin, header, arrays)
            self.failures.pop(str(twin), None)

    def _attempt(self, names: set[str], work: Any, *args: Any) -> Any:
        try:
            return work(*args)
        except Exception as error:  # the user's code may raise anything
            reason = " ".join(f"{type(error).__name__}: {error}".split())
            self.failures |= dict.fromkeys(names, reason)
            return None

    def _take_stored(self, cell: Cell) -> bool:
        if (found := self._attempt({str(cell)}, self._current, cell)) is not None:
            self.stored[str(cell)] = found
        return found is not None

    def _current(self, cell: Cell) -> Stored | None:
        """The cell's file, if it holds the answer to today's question."""
        if (found := _store.read_cell(self.folder.path, cell.file_name)) is None:
            return None
        with doubles.fixed(cell.precision):
            problem = cell.function.build(cell.dim, cell.seed)
            verdict = _compare(cell, problem, *found)
            if verdict.difference and (earlier := migrations.earlier_problem(problem)):
                verdict = _compare(cell, earlier, *found)
        return None if verdict.difference else _store.of_cell(cell, *found)

    def _as_stored(self, cells: list[Cell], kind: type[Variant]) -> list[Cell]:
        """Runs of an earlier revision stand if they are complete. Revisions never share a table."""
        for revision in reversed(range(kind.revision)):
            earlier = [
                dataclasses.replace(cell, revisions=(*cell.revisions, (kind, revision)))
                for cell in cells
            ]
            both = zip(earlier, cells, strict=True)
            pairs = [(old, new) for old, new in both if old.file_name != new.file_name]
            if all((self.folder.path / "cells" / new.file_name).exists() for _, new in pairs):
                break
            if all(self._attempt(set(), self._current, old) for old, _ in pairs):
                return earlier
        return cells


def _has_code(cell: Cell) -> bool:
    return ":" in cell.function.name or code_names.of(cell.variant) is None


def _question(cell: Cell, problem: Problem) -> Provenance:
    """Make it before the cell runs, and under the cell's precision."""
    provenance = Provenance(cell.variant, problem)
    if _has_code(cell):
        provenance.code()
    return provenance


def _compare(cell: Cell, problem: Problem, about: dict[str, Any], arrays: Arrays) -> Verdict:
    """With a cell's file."""
    was, now = about["f_opt"], problem.f_opt
    if was != now and (was is None or now is None or not math.isclose(was, now, rel_tol=1e-12)):
        return Verdict(f"f_opt was {was}, but is now {now}")
    if "identity" in about and bool(about["identity"]) != _has_code(cell):
        return Verdict("the variant is other code")
    settings = about.get("all_settings") or {"problem": about["problem"] or {}}
    box = dict(settings["problem"])
    names = "space", "cache", "noisy", *migrations.LATER_MODES
    modes = {name: box.pop(name) for name in names if name in box}
    settings = settings | modes | {"problem": box}
    bests = _bests(problem, arrays) if ":" in cell.function.name else None
    try:
        return Provenance(cell.variant, problem).compare(settings, about.get("identity"), bests)
    finally:
        pools.release_workers(problem)


def _bests(problem: Problem, arrays: Arrays) -> Bests | None:
    """The points of a cell's file that are evaluated again, or None if they fit no longer."""
    first_f = arrays["curve"][:, 0]
    bests = Bests(arrays["best_x"], arrays["best_f"], arrays["violation"], first_f)
    if "front_f" in arrays:
        bests = Bests.of_fronts(arrays["front_x"], arrays["front_f"]) or bests
    if problem.space is not None:
        try:
            bests = bests._replace(x=problem.space.from_numbers(bests.x).astype(bests.f.dtype))
        except (ValueError, TypeError):  # the settings then differ too
            return None
    return bests._replace(witnesses=Witnesses.of_arrays(arrays))


def _groups(cells: list[Cell], programs: Programs) -> Iterator[list[Cell]]:
    """The cells of a sweep go together, and the others alone. Those of one program are adjacent."""
    groups: dict[Any, dict[Any, list[Cell]]] = {}
    for i, cell in enumerate(cells):
        together = (cell.sweep, cell.function_label) if cell.sweep else i
        groups.setdefault(programs.key(cell), {}).setdefault(together, []).append(cell)
    for same_program in groups.values():
        yield from same_program.values()


def _target(cell: Cell, problem: Problem) -> float | None:
    """The later competitions end a run once it has solved its function."""
    if competition(cell.function.name) is None or problem.f_opt is None:
        return None
    return problem.f_opt + 0.999 * SOLVED  # the sum is rounded


def _solve(group: list[Cell], problem: Problem, target: float | None, mesh: Any) -> list[Result]:
    cell = group[0]
    keywords: Any = {"n_runs": cell.runs, "max_evals": cell.max_evals, "keep_state": False}
    keywords["target"] = target
    record = None if cell.record is None else _reader(cell.record)
    solve: Any = partial(run_cell, f=problem, key=cell.seed, record=record, mesh=mesh, **keywords)
    if len(group) > 1 and not problem.in_python and not getattr(mesh, "is_multi_process", False):
        # The whole sweep runs even if part of it is stored, so a resumed one has the same bits.
        stacked = jax.tree.map(lambda *values: np.array(values), *(c.variant for c in group))
        swept = jax.device_get(jax.vmap(solve)(stacked))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], swept) for i in range(len(group))]
    results = []
    for member in group:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "interrupted")
            results.append(widening.in_numpy(solve(member.variant)))
        if (results[-1].status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt  # half a cell is no result
    return results


@cache
def _reader(field: str) -> Any:
    return lambda state: getattr(state, field)


def _arrays(result: Result, problem: Problem) -> dict[str, Any]:
    names = ("best_f", "n_evals", "n_gradients", "status", "violation")
    arrays = {name: getattr(result, name) for name in names}

    def as_numbers(x: Any, coordinates: Any) -> np.ndarray:
        if problem.space is None:
            return problem.layout.ravel(x, np)
        return problem.space.as_numbers(coordinates.reshape(-1, problem.dim)).reshape(
            coordinates.shape
        )

    arrays["best_x"] = as_numbers(result.best_x, result.coordinates)
    if (archive := result.archive) is not None:
        arrays |= {"front_x": as_numbers(archive.x, archive.coordinates), "front_f": archive.f}
        if (known := known_front(problem)) is not None:
            arrays["true_front"] = known
    arrays["evals"], arrays["curve"] = result.history.evals, result.history.best_f
    if result.history.recorded is not None:
        arrays["recorded"] = result.history.recorded
    if (witnesses := Witnesses.of_trials(trials_of(result))) is not None:
        arrays |= witnesses.arrays()
    return arrays


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("jaxpso", "jax", "jaxlib", "numpy")}
    return packages | {"python": platform.python_version()}
