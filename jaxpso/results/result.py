"""`Result`, which `run` returns."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.run import History
from jaxpso._core.score import Score
from jaxpso._core.space import Space
from jaxpso._core.status import Status
from jaxpso._util import checks
from jaxpso._util.curves import draw_curves
from jaxpso._util.order import KeyOrder, in_order, order_of
from jaxpso._util.trees import PyTree, pytree_dataclass
from jaxpso.results import converged, printing, stated
from jaxpso.results.front import Archives, Front, as_python
from jaxpso.results.optima import Optima, are_same, grouped
from jaxpso.store import results
from jaxpso.store.trials import Trials


class _WithTrials:
    """A slot for a result's trials, outside its PyTree, as their number differs between calls."""

    __slots__ = ("_trials",)


@pytree_dataclass
class Result(_WithTrials):
    """The outcome of `run`. Each field has one entry per run; `x` and `fun` are the best of all.

    With several objectives, read `front`. `best_x`, `best_f` and `history` then follow the first.
    """

    best_x: PyTree
    best_f: Array
    n_evals: Array
    n_gradients: Array
    status: Array
    violation: Array
    history: History
    state: Any
    coordinates: Any = None  # with a space, best_x as the optimizer saw it
    _order: KeyOrder | None = None  # of the keys in best_x, so that it outlasts JAX's sorting
    widths: Any = None  # of the box, in one column if all are equal; 0 for whole numbers
    maximized: Any = None  # True for each run, or None if they minimised
    archive: Any = None  # with several objectives, the runs' `Archives`
    varies: Any = None  # True for each run if f gave two values at one point, or else None
    _converged: Any = None  # where it does not follow from the state and the status

    def __post_init__(self) -> None:
        if isinstance(self._order, KeyOrder):
            object.__setattr__(self, "best_x", in_order(self.best_x, self._order))

    @property
    def x(self) -> PyTree:
        """The best point of all runs. Feasible runs come first."""
        return self._point(self._of_best_run)

    @property
    def fun(self) -> Array:
        """The value at `x`."""
        return self._of_best_run(self.best_f)

    @property
    def best_run(self) -> Any:
        """The index of the run that found `x`."""
        self._refuse_front()
        f = stated.minimising(self).best_f
        if isinstance(f, np.ndarray):  # JAX might round it to float32
            return np.lexsort((f, np.where(f == np.inf, np.inf, self.violation)))[..., 0]
        with _at_once_if_finished(f):
            return _best_run(f, self.violation)

    @property
    def converged(self) -> Any:
        """For each run, whether it has ended at a local minimum, as far as can be told.

        That needs a feasible point at which a descent has come to rest, the population has
        gathered, or `auto` has long found nothing better. It costs no evaluation.
        """
        self._refuse_front()
        found = self._converged
        if found is None:
            found = converged.of_runs(stated.minimising(self))
        return found if self.varies is None else found & ~self.varies

    @property
    def front(self) -> Front:
        """The trade-offs of all runs together, so it may hold more than `front_size` points."""
        archives = self._archives()
        if not len(front := Front.of(archives, range(len(archives.f)), self._order)):
            why = f"was feasible; the least violation is {np.min(self.violation):.3g}"
            why = why if np.isfinite(self.best_f).any() else "had finite values for all objectives"
            checks.warn(f"the front is empty, as no point {why}")
        return front

    @property
    def fronts(self) -> list[Front]:
        """The front of each run."""
        archives = self._archives()
        return [Front.of(archives, [run], self._order) for run in range(len(archives.f))]

    @property
    def trials(self) -> np.ndarray:
        """Every call of a Python function, as a structured array for `pandas.DataFrame`.

        Its columns are `run`, the entries of the point, `f` (or `f1`, `f2`, ...), `violation` if
        there are constraints, `seconds`, and `error`, which is None unless the call has failed.
        """
        if (trials := trials_of(self)) is None:
            raise AttributeError(
                "only the result of a Search, or of run with a from_python function outside jit, "
                "has trials. A copy from jax.tree.map or jax.device_get has lost them"
            )
        return trials.table(self.best_x, self._order)

    def optima(self, tolerance: float = 1e-3) -> Optima:
        """The distinct points at which the runs have ended, best first, as `Optimum` objects.

        Runs without a finite value are left out. A run that had not converged is one of its own.

        Args:
            tolerance: Two ends are the same if no coordinate differs by more box widths than this.
                A result from a file of format 1 or 2 has no box, so the size of its points serves.
        """
        self._refuse_front()
        self._require_one("optima")
        x = self.flat_points()
        widths = np.maximum(np.abs(x).max(axis=0), 1) if self.widths is None else self.widths[0]
        reach = checks.real("tolerance", tolerance, 0) * np.asarray(widths)
        minimised = stated.minimising(self)
        found = grouped(minimised, lambda run, bests: are_same(x[run], x[bests], reach))
        return Optima(replace(each, fun=float(self.best_f[each.runs[0]])) for each in found)

    def point(self, run: int) -> PyTree:
        """The best point of one run."""
        self._require_one("point")
        return self._point(
            lambda values: np.asarray(values)[run, ...] if hasattr(values, "shape") else values
        )

    def flat_points(self, xp: Any = np) -> Any:
        """The coordinates of `best_x`, in a row for each run."""
        leaves = jax.tree.leaves(self.best_x if self.coordinates is None else self.coordinates)
        arrays = (xp.asarray(leaf) for leaf in leaves if hasattr(leaf, "shape"))
        return xp.concatenate([a.reshape(len(self.best_f), -1) for a in arrays], axis=1)

    def plot(self, ax: Any = None, *, f_opt: float = 0.0, **style: Any) -> Any:
        """Draw the median of `history.best_f - f_opt` with its quartiles, and return the axes.

        The scale is logarithmic unless a value is negative. If the runs maximised, it draws the
        values themselves, or their shortfall from `f_opt`. `style` goes to Matplotlib's `plot`.
        With several objectives it is `front.plot`.
        """
        self._require_one("plot")
        if self.archive is not None:
            return self.front.plot(ax, **style)
        if ax is None:
            ax = checks.import_extra("matplotlib.pyplot", "study").subplots()[1]
        evals = np.asarray(self.history.evals)
        best_f = np.asarray(self.history.best_f)
        errors = best_f - f_opt if self.maximized is None or not f_opt else f_opt - best_f
        rises = self.maximized is not None and not f_opt
        draw_curves(ax, evals, errors, **style)
        if not rises and errors.min() >= 0 and ((errors > 0) & (errors < np.inf)).any():
            ax.set_yscale("log")
        ax.set_ylabel("error" if f_opt else "best value")
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, in a versioned format without pickle."""
        results.write(path, self, trials_of(self))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, like: PyTree = None, space: PyTree = None
    ) -> "Result":
        """Read what `save` wrote. The arrays are NumPy's, so they keep their precision.

        Args:
            like: A point, to get `best_x` in container classes of yours and not in named tuples.
            space: The result's space, to get choices that are objects of yours and not their repr.
        """
        result, trials = results.read(path)
        result = replace(result, _order=order_of(result.best_x))
        if like is not None:
            result = stated.in_containers_of(like, result)
        if space is not None:
            matched = results.space_of(result, Space.of(space), path)
            result = stated.in_values(result, matched)
            trials = None if trials is None else replace(trials, space=matched)
        return with_trials(result, trials)

    def __getitem__(self, index: Any) -> "Result":
        """The result of one problem, or of some, from a `vmap` over problems."""
        if jnp.ndim(self.best_f) < 2:
            raise TypeError(
                "only a Result from under vmap has entries; for one run, use result.point(run)"
            )
        count = len(self.best_f)
        if isinstance(index, int | np.integer) and not -count <= index < count:
            raise IndexError(f"there are {count} problems, so there is no problem {index}")
        if isinstance(index, tuple) and len(index) >= jnp.ndim(self.best_f):
            raise IndexError(f"{index} has more entries than the result has axes of problems")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __reduce__(self) -> Any:
        trials = trials_of(self)
        return _unpickled, (vars(self), None if trials is None else trials.without_code())

    def _refuse_front(self) -> None:
        if self.archive is not None:
            raise ValueError(
                "with several objectives no one point is best: read result.front, whose x and f "
                "hold the trade-offs, or pick one with result.front.compromise()"
            )

    def _require_one(self, name: str) -> None:
        if checks.is_traced(self) or np.ndim(self.best_f) != 1:
            raise TypeError(f"{name} is for one finished result; after vmap, pick one by result[i]")

    def _archives(self) -> Archives:
        if self.archive is None:
            raise ValueError("a front needs n_objectives above 1; read result.x and result.fun")
        self._require_one("a front, unlike result.archive,")
        return jax.device_get(self.archive)

    def _point(self, of_run: Callable[[Any], Any]) -> PyTree:
        x = jax.tree.map(of_run, self.best_x)
        x = x if self.coordinates is None else jax.tree.map(as_python, x)
        return in_order(x, self._order)

    def _of_best_run(self, values: Any) -> Any:
        if not isinstance(values, np.ndarray | jax.Array):
            return values  # a static field of a container that was loaded as a named tuple
        # The run axis is the last of best_f: a caller's vmap puts its own axes in front.
        if isinstance(values, np.ndarray):
            return _of_run(values, np.asarray(self.best_run), np)
        with _at_once_if_finished((values, self.best_f)):
            return _jitted_of_run(values, self.best_run)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.best_f, jax.Array | np.ndarray):
            return f"Result(best_f={self.best_f!r})"
        return printing.as_text(self, Status)


def trials_of(result: Result) -> Trials | None:
    """The calls that a result lists, or None if it has no list of them."""
    return getattr(result, "_trials", None)


def with_trials(result: Result, trials: Trials | None) -> Result:
    """Give a result its list of calls, and return that same result."""
    object.__setattr__(result, "_trials", trials)
    return result


def _unpickled(fields: dict[str, Any], trials: Trials | None) -> Result:
    return with_trials(Result(**fields), trials)


def _at_once_if_finished(arrays: PyTree) -> contextlib.AbstractContextManager[None]:
    """Keep what is computed from finished arrays concrete, even inside a later `jit`."""
    is_staged = checks.is_under_jit() and not checks.is_traced(arrays)
    return jax.ensure_compile_time_eval() if is_staged else contextlib.nullcontext()


def _of_run(values: Any, run: Any, xp: Any = jnp) -> Any:
    index = run.reshape(run.shape + (1,) * (values.ndim - run.ndim))
    return xp.take_along_axis(values, index, axis=run.ndim).squeeze(run.ndim)


# Jitted, as each of their operations would otherwise be compiled by itself.
_jitted_of_run = jax.jit(_of_run)
_best_run = jax.jit(lambda f, violation: Score.of(f, violation, valid=True).argmin())
