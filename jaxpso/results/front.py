"""The trade-offs that runs with several objectives have found."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxpso._core.parameters import Parameters
from jaxpso._util import checks, indicators, tradeoffs
from jaxpso._util.order import KeyOrder, in_order, map_in_order, order_of
from jaxpso._util.trees import Layout, PyTree, pytree_dataclass

_SHOWN = 7  # rows of a printed front
_TIE_BREAK = 1e-6  # the weight of a compromise's other shortfalls, beside its largest


@pytree_dataclass
class Archives:
    """The runs' fronts in arrays of a fixed shape, for use under `jit`.

    Args:
        x: The points, with axes for the runs and for `front_size` rows in front.
        f: Their objectives, as your function gave them. A row of NaN is empty.
        maximized: For each run, a flag for each objective.
        coordinates: With a space, `x` as the optimizer saw it.
    """

    x: PyTree
    f: Array
    maximized: Array
    coordinates: Any = None


class Compromise(NamedTuple):
    """One point of a front, with its objectives and its row."""

    x: PyTree
    f: np.ndarray
    row: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Feasible points of which none is at least as good as another in every objective.

    The best by the first objective comes first. `len(front)` is 0 if no point was feasible.

    Args:
        x: The points, stacked on a first axis.
        f: A row of objectives for each, as your function gave them.
        maximized: A flag for each objective.
        runs: The run that found each point.
    """

    x: PyTree
    f: np.ndarray
    maximized: np.ndarray
    runs: np.ndarray
    _has_space: bool = False

    @classmethod
    def of(cls, archives: Archives, runs: Sequence[int], order: KeyOrder | None) -> Self:
        """The best of the archives of some runs, which are in NumPy's arrays."""
        f, maximized = np.asarray(archives.f), np.asarray(archives.maximized[0])
        among, rows = np.nonzero(~np.isnan(f[runs, :, 0]))
        owners = np.asarray(runs)[among]
        kept = indicators.nondominated(np.where(maximized, -1, 1) * f[owners, rows])
        places = owners[kept], rows[kept]
        x = in_order(_rows(archives.x, places), order)
        return cls(x, f[places], maximized, places[0], archives.coordinates is not None)

    def __len__(self) -> int:
        return len(self.f)

    def point(self, row: int) -> PyTree:
        """One of the points, as your function takes it."""
        x = _rows(self.x, (row, ...))
        return map_in_order(as_python, x) if self._has_space else x

    def compromise(self, weights: Any = None) -> Compromise:
        """The point whose largest shortfall from an objective's best is least.

        Args:
            weights: How much each objective matters. A shortfall is its weight times the share of
                that objective's range on this front, so units do not count.
        """
        if not len(self):
            raise ValueError("the front is empty, so it has no compromise")
        weights = 1 if weights is None else self._per_objective("weights", weights)
        if np.min(weights) < 0 or not np.any(weights):
            raise ValueError(f"weights must be at least 0, and one above it; got {weights}")
        f = self._minimised(self.f)
        shortfalls = indicators.shares(f, f) * (weights / np.max(weights))
        row = int((shortfalls.max(axis=1) + _TIE_BREAK * shortfalls.sum(axis=1)).argmin())
        return Compromise(self.point(row), self.f[row], row)

    def hypervolume(self, reference: Any) -> float:
        """The volume between the front and a reference point. More is better.

        It is exact up to four objectives, and beyond that an estimate to within about 1%.

        Args:
            reference: The worst value of interest in each objective. Points that are not better in
                all of them add nothing. Compare only volumes with the same reference.
        """
        corner = self._minimised(self._per_objective("reference", reference))
        return indicators.hypervolume(self._minimised(self.f), corner)

    def igd_plus(self, targets: Any) -> float:
        """The mean distance by which the front falls short of each target. Less is better.

        Args:
            targets: Rows of objectives, as of the true front. Distances are in their units.
        """
        targets = self._minimised(self._per_objective("targets", targets, axes=2))
        return indicators.igd_plus(self._minimised(self.f), targets)

    def table(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each point: its parameters, and then its objectives.

        Args:
            names: Those of the objectives, in place of f1, f2 and so on.
        """
        pandas = checks.import_extra("pandas", "study")
        parameters, objectives = self._parameters(), self._objectives(names)
        for name in parameters.keys() & objectives.keys():
            raise ValueError(f"a parameter is called {name!r} too; give other names=")
        table = pandas.DataFrame(parameters | objectives)
        return table.astype(dict.fromkeys(table.select_dtypes("float32"), float))

    def plot(self, ax: Any = None, *, names: Sequence[str] | None = None, **style: Any) -> Any:
        """Draw two or three objectives as points, or more as parallel coordinates.

        `names` is as in `table`, and `style` goes to Matplotlib's `plot`. It returns the axes.
        """
        return tradeoffs.draw(ax, self.f, list(self._objectives(names)), self.f, **style)

    def __repr__(self) -> str:
        if not len(self):
            return "Front without points: none was feasible with finite values"
        rows = np.unique(np.linspace(0, len(self) - 1, _SHOWN).round().astype(int))
        columns = {"row": np.arange(len(self))} | self._objectives(None)
        cells = [[name, *(f"{a:.6g}" for a in column[rows])] for name, column in columns.items()]
        lines = ("".join(f"{cell:>13}" for cell in line) for line in zip(*cells, strict=True))
        return "\n".join([f"Front of {len(self):,} point{'s' * (len(self) > 1)}", *lines])

    def _minimised(self, f: np.ndarray) -> np.ndarray:
        return np.where(self.maximized, -1.0, 1.0) * f

    def _per_objective(self, name: str, given: Any, axes: int = 1) -> np.ndarray:
        values: Any = checks.as_reals(given)
        m = len(self.maximized)
        is_shaped = values is not None and values.ndim == axes and values.shape[-1] == m
        if not (is_shaped and values.size and np.isfinite(values).all()):
            form = "rows of " * (axes - 1)
            raise ValueError(
                f"{name} must be {form}{m} finite numbers, one for each objective; got {given!r}"
            )
        return values

    def _objectives(self, names: Sequence[str] | None) -> dict[str, np.ndarray]:
        m = len(self.maximized)
        names = [f"f{i + 1}" for i in range(m)] if names is None else names
        if isinstance(names, str) or len(names) != m or len(set(names)) != m:
            raise ValueError(
                f"names must be {m} different ones, one for each objective; got {names!r}"
            )
        return dict(zip(names, self.f.T, strict=True))

    def _parameters(self) -> dict[str, np.ndarray]:
        arrays = jax.tree.map(lambda a: a if isinstance(a, np.ndarray) else None, self.x)
        leaves, structure = jax.tree.flatten(arrays)
        layout = Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))
        columns = [leaf[:, *at] for leaf in leaves for at in np.ndindex(leaf.shape[1:])]
        parameters = Parameters(layout, None, order_of(self.x))
        return {
            n: columns[d] for n, d in zip(parameters.names, parameters.coordinates, strict=True)
        }


def _rows(points: PyTree, index: Any) -> PyTree:
    """A container that was loaded as a named tuple has its static fields among its leaves."""
    return map_in_order(lambda a: a[index] if isinstance(a, np.ndarray) else a, points)


def as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
