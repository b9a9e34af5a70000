"""Every call of a Python function: as the runs collect them, and as a result lists them."""

import dataclasses
import json
import sys
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._evaluate.batch import Outcome
from jaxpso._util import checks, memory
from jaxpso._util.files import Arrays
from jaxpso._util.order import in_order
from jaxpso._util.trees import Layout, PyTree

MAX_BYTES = 2**27  # with keep_trials=False, the oldest quarter is dropped beyond this
_GROWTH = 2  # of the table, when it is full
_FEWEST = 16  # that are kept, however large a point is
_LIMITS = 8  # constraint values of a call; the largest of each group stands for it
_MOST_COLUMNS = 1000  # of a point; a larger one has a single column
_PREFIX = "trials-"


@dataclasses.dataclass(frozen=True)
class Trials:
    """The `columns` have a row for each call. x has the coordinates, and f the user's values."""

    columns: Arrays
    n_dropped: int = 0
    space: Any = None
    values: PyTree = None  # in place of the space, in what was stored

    def __len__(self) -> int:
        return len(self.columns["run"])

    def without_code(self) -> Self:
        if self.space is None:
            return self
        return dataclasses.replace(self, space=None, values=self.space.in_python(self.columns["x"]))

    def arrays(self, even_if_empty: bool = False) -> Arrays:
        """The columns as a file holds them, or nothing if there are no calls."""
        if not (len(self) or even_if_empty):
            return {}
        errors = [[row, text] for row, text in enumerate(self.columns["error"]) if text]
        found = self.columns | {"error": np.frombuffer(json.dumps(errors).encode(), np.uint8)}
        found["dropped"] = np.array([self.n_dropped])
        return {_PREFIX + name: column for name, column in found.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Trials | None":
        columns = {k.removeprefix(_PREFIX): a for k, a in arrays.items() if k.startswith(_PREFIX)}
        if not columns:
            return None
        errors = np.full(len(columns["run"]), None)
        for row, text in json.loads(columns["error"].tobytes()):
            errors[row] = text
        n_dropped = int(columns.pop("dropped")[0])
        return cls(columns | {"error": errors}, n_dropped)

    def table(self, best_x: PyTree, order: Any) -> np.ndarray:
        """A structured array. The columns of a point are named after the entries of `best_x`."""
        if self.n_dropped:
            checks.warn(
                f"trials lacks the first {self.n_dropped:,} calls, as only the latest "
                f"{MAX_BYTES >> 20} MiB were kept, by keep_trials=False or an earlier release"
            )
        columns = self.columns
        names = (
            ["f"] if (count := columns["f"].shape[1]) == 1 else [f"f{m + 1}" for m in range(count)]
        )
        after = dict(zip(names, columns["f"].T, strict=True))
        after |= {k: columns[k] for k in ("violation", "seconds", "error") if k in columns}
        if not columns["asked"].all():
            after["asked"] = columns["asked"]
        found = {"run": columns["run"]}
        for name, column in self._point_columns(best_x, order):
            while name in found or name in after:
                name = f"x.{name}"
            found[name] = column
        found |= after
        table = np.empty(len(self), [(name, column.dtype) for name, column in found.items()])
        for name, column in found.items():
            table[name] = column
        return table

    def _point_columns(self, best_x: PyTree, order: Any) -> list[tuple[str, np.ndarray]]:
        x, values = self.columns["x"], self.without_code().values
        if x.shape[1] > _MOST_COLUMNS:
            return [("x", np.fromiter(x.copy(), object, len(x)))]
        if values is None:
            # A container of the user's may have been loaded with its static fields.
            first = jax.tree.map(
                lambda a: np.asarray(a)[0] if hasattr(a, "shape") else None, best_x
            )
            values = Layout.of(first).unravel(x)
        found = []
        for path, leaf in _in_order(values, order):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                stem = "x" + jax.tree_util.keystr(path)
            for index in np.ndindex(leaf.shape[1:]):
                found.append((stem + (str(list(index)) if index else ""), leaf[:, *index]))
        return found


def _in_order(values: PyTree, order: Any) -> list[tuple[Any, np.ndarray]]:
    """The arrays with their paths. JAX would sort a dict's keys."""
    found = [each for each in jax.tree.leaves_with_path(values) if hasattr(each[1], "shape")]
    if isinstance(values, dict):
        keys = list(in_order(values, order))
        found.sort(key=lambda each: keys.index(each[0][0].key))
    return found


class TrialLog:
    """Rows are only ever added, so a result can hold a view of them."""

    def __init__(self, problem: Problem, earlier: Trials | None = None) -> None:
        self._problem = problem
        self._new: list[tuple[int, int, np.ndarray, Outcome, bool]] = []
        self._columns = self._blank(0)
        self._count = self._n_dropped = 0
        self._row_bytes = sum(column.nbytes for column in self._blank(1).values())
        self._most = sys.maxsize
        if not all(each.python.keeps_trials for each in problem.objective.in_python):
            self._most = max(MAX_BYTES // self._row_bytes, _FEWEST)
        if earlier is not None:
            self._n_dropped = earlier.n_dropped
            self._append(earlier.columns)

    def add(self, number: int, run: int, x: np.ndarray, outcome: Outcome, was_asked: bool) -> None:
        """The calls since the last `flush` are listed by `number`, and not as they have ended."""
        self._new.append((number, run, x, outcome, was_asked))

    def reserve(self, n_calls: int) -> None:
        """Make room for so many more calls at once, or raise if memory has none."""
        rows = min(self._count + n_calls, self._most)
        if rows > len(self._columns["run"]):
            remedy = "lower n_runs or max_evals, or pass keep_trials=False to from_python"
            memory.require(rows * self._row_bytes, f"the trials of {rows:,} calls", remedy)
            old = {name: column[: self._count] for name, column in self._columns.items()}
            self._columns, self._count = self._blank(rows), 0
            self._write(old)

    def grow_ahead(self) -> None:
        """Grow a table that is nearly full, so that a lack of memory loses no call."""
        if self._count > 0.75 * len(self._columns["run"]):
            self.reserve((_GROWTH - 1) * self._count)

    @property
    def has_success(self) -> bool:
        errors = [*self._columns["error"][: self._count], *(each[3].error for each in self._new)]
        return None in errors

    def flush(self) -> None:
        new, self._new = sorted(self._new, key=lambda each: each[0]), []
        if not new:
            return
        _, runs, points, outcomes, asked = zip(*new, strict=True)
        outputs, summaries, seconds, errors = zip(*outcomes, strict=True)
        f = np.empty((len(new), self._problem.n_objectives))
        for row, numbers in enumerate(outputs):
            f[row] = np.nan if numbers is None else numbers[: f.shape[1]]  # a fit has more
        function = self._problem.objective.in_python[-1]
        columns = {
            "run": runs,
            "x": function.inside(np.array(points)),
            "f": f * self._problem.signs,
        }
        columns |= {"seconds": seconds, "error": errors, "asked": asked}
        if self._problem.constrained:
            columns |= of_constraints(summaries)
        self._append(columns)

    def view(self) -> Trials:
        self.flush()
        columns = {name: column[: self._count] for name, column in self._columns.items()}
        return Trials(columns, self._n_dropped, self._problem.space)

    def _append(self, new: Mapping[str, Any]) -> None:
        n = len(new["run"])
        if (total := self._count + n) > len(self._columns["run"]):
            dropped = total - 3 * self._most // 4 if total > self._most else 0
            old = {name: a[dropped : self._count] for name, a in self._columns.items()}
            new = {name: a[max(dropped - self._count, 0) :] for name, a in new.items()}
            self._columns, self._count = self._blank(min(_GROWTH * total, self._most)), 0
            self._n_dropped += dropped
            self._write(old)
        self._write(new)

    def _write(self, rows: Mapping[str, Any]) -> None:
        end = self._count + len(rows["run"])
        for name, column in self._columns.items():
            column[self._count : end] = rows[name] if end > self._count else 0
        self._count = end

    def _blank(self, n: int) -> Arrays:
        problem = self._problem
        columns = {"run": np.empty(n, np.int32), "x": np.empty((n, problem.dim))}
        columns |= {"f": np.empty((n, problem.n_objectives)), "seconds": np.empty(n)}
        columns |= {"error": np.empty(n, object), "asked": np.empty(n, bool)}
        if problem.constrained:
            columns |= {"violation": np.empty(n), "limits": np.empty((n, _LIMITS))}
        return columns


def of_constraints(summaries: Any) -> Arrays:
    """The columns `violation` and `limits`, from the summaries of some calls' conditions."""
    table = np.array(summaries)
    entries = np.pad(table[:, 1:], [(0, 0), (0, (1 - table.shape[1]) % _LIMITS)], "edge")
    return {
        "violation": table[:, 0],
        "limits": entries.reshape(len(table), -1, _LIMITS).max(axis=1),
    }
