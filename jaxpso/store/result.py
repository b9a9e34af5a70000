"""What `run` returns, and its file: a NumPy archive of arrays with a JSON outline of their tree."""

import contextlib
import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._core.score import Score
from jaxpso._core.space import Space
from jaxpso._core.swarm import Swarm
from jaxpso._util import checks, precision
from jaxpso._util.curves import draw_curves
from jaxpso._util.files import read_archive, write_archive
from jaxpso._util.order import KeyOrder, in_order, order_of
from jaxpso._util.trees import DATACLASSES, Layout, PyTree, as_arrays, in_float64, pytree_dataclass
from jaxpso.store import converged, migrations, outlines, printing
from jaxpso.store.front import Archives, Front, as_python
from jaxpso.store.optima import Optimum, grouped
from jaxpso.store.status import Status
from jaxpso.store.trials import Trials

FORMAT = 6


@pytree_dataclass
class History:
    """Snapshots at even steps of the budget. A run that stopped early repeats its last one."""

    evals: Array
    best_f: Array  # the best feasible value so far; the worst infinity before there is one
    recorded: PyTree  # what `record` asked for


@pytree_dataclass
class Run:
    """A run in progress, or a block of them."""

    state: Any
    history: History
    status: Array
    idle: Array  # generations since the last evaluation


class _WithTrials:
    """They are no part of the PyTree, as their number and their times differ from call to call."""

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
        f = minimising(self).best_f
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
        found = converged.of_runs(minimising(self)) if self._converged is None else self._converged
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

    def optima(self, tolerance: float = 1e-3) -> list[Optimum]:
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
        found = grouped(
            minimising(self), lambda run, bests: (np.abs(x[bests] - x[run]) <= reach).all(axis=1)
        )
        return [replace(each, fun=float(self.best_f[each.runs[0]])) for each in found]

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
        arrays: dict[str, Any] = {}
        tree = outlines.outline(self, arrays)
        del tree["fields"]["_order"]  # best_x shows it
        header = {"format": FORMAT, "tree": tree}
        if (trials := trials_of(self)) is not None:
            header["trial_values"] = outlines.outline(trials.without_code().values, arrays)
            arrays |= trials.arrays(even_if_empty=True)
        write_archive(path, header, arrays)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, like: PyTree = None, space: PyTree = None
    ) -> "Result":
        """Read what `save` wrote. The arrays are NumPy's, so they keep their precision.

        Args:
            like: A point, to get `best_x` in container classes of yours and not in named tuples.
            space: The result's space, to get choices that are objects of yours and not their repr.
        """
        if (found := read_archive(path, FORMAT)) is None or "tree" not in found[0]:
            raise ValueError(f"{path} is not a whole file from Result.save")
        states = {kind.__name__: kind for kind in outlines.subclasses(Swarm)}
        tree = migrations.of_outline(found[0]["tree"])
        result = outlines.rebuild(tree, found[1], DATACLASSES | states | migrations.EARLIER_STATES)
        result = replace(result, _order=order_of(result.best_x))
        if like is not None:
            axes = np.ndim(result.best_f)
            result = _with_points(result, lambda x, more: _shaped_like(like, x, axes + more))
            result = replace(result, _order=order_of(like))
        if (trials := Trials.from_arrays(found[1])) is not None:
            trials = replace(
                trials, values=outlines.rebuild(found[0]["trial_values"], found[1], {})
            )
        if space is None:
            return with_trials(result, trials)
        if result.coordinates is None:
            raise ValueError(f"{path} was made without a space; leave space= out")
        matched = functools.partial(_matched, result=result, path=path)
        space = migrations.in_either_form(matched, Space.of(space), migrations.earlier_space)
        trials = None if trials is None else replace(trials, space=space)
        return with_trials(_in_values(result, space), trials)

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
    return getattr(result, "_trials", None)


def with_trials(result: Result, trials: Trials | None) -> Result:
    object.__setattr__(result, "_trials", trials)
    return result


def without_state(result: Result, problem: Problem) -> Result:
    """A result that keeps of its state only whether the runs have converged."""
    if result.archive is not None:
        return replace(result, state=None)
    measured = replace(result, widths=_widths(problem, result.best_f))
    return replace(result, state=None, _converged=measured.converged)


def _unpickled(fields: dict[str, Any], trials: Trials | None) -> Result:
    return with_trials(Result(**fields), trials)


def minimising(result: Result) -> Result:
    """With the values that the optimizer saw."""
    return result if result.maximized is None else _negated(result, None)


def _negated(result: Result, maximized: Any) -> Result:
    history = replace(result.history, best_f=-result.history.best_f)
    return replace(result, best_f=-result.best_f, history=history, maximized=maximized)


def for_user(result: Result, problem: Problem) -> Result:
    """A result of the optimizer, with its points and values as the user has stated them."""
    result = replace(result, widths=_widths(problem, result.best_f))
    if result.archive is not None:
        result = replace(result, archive=_as_stated(result.archive, problem))
    if problem.signs[0] < 0:
        result = _negated(result, np.ones(len(result.best_f), bool))
    if problem.space is not None:
        return _in_values(result, problem.space)
    if not in_float64() and not checks.is_traced((result.best_x, problem.lower, problem.upper)):
        lower, upper = problem.flat("lower"), problem.flat("upper")

        def inside(x: PyTree, _: int) -> PyTree:
            flat = problem.layout.ravel(jax.device_get(x), np).astype(float)
            return problem.layout.unravel(np.clip(flat, lower, upper))

        if precision.is_between_floats(lower, upper).any():  # as with equal bounds of 0.1
            result = _with_points(result, inside)
    return replace(result, _order=problem.order)


def _as_stated(archive: Any, problem: Problem) -> Archives:
    """From the ledgers' archives."""
    xp = jnp if checks.is_traced(archive) else np
    x, f = xp.asarray(archive.x), xp.asarray(archive.f)
    return Archives(
        x=problem.layout.unravel(x),
        f=xp.where(f < np.inf, f * problem.signs.astype(f.dtype), np.nan),
        maximized=xp.tile(problem.signs < 0, (len(f), 1)),
    )


def _with_points(result: Result, convert: Callable[[PyTree, int], PyTree]) -> Result:
    """`convert` gets the points, and the number of their axes after those of the runs."""
    archive = result.archive and replace(result.archive, x=convert(result.archive.x, 1))
    return replace(result, best_x=convert(result.best_x, 0), archive=archive)


def _widths(problem: Problem, best_f: Any) -> Any:
    xp = jnp if problem.has_traced_bounds else np
    widths = problem.search_box(xp).width
    widths = xp.where(problem.are_rounded(xp), 0, widths)
    widths = widths[:1] if xp is np and (widths == widths[0]).all() else widths
    return (jnp if checks.is_traced(best_f) else xp).broadcast_to(
        widths, (len(best_f), len(widths))
    )


def _matched(space: Space, result: Result, path: object) -> Space:
    """`space`, if a loaded result was made in it."""
    if not space.holds(result.coordinates):
        raise migrations.StoredWorkMismatch(f"the points of {path} do not lie in this space")
    if change := space.change_from(result.coordinates, result.best_x):
        raise migrations.StoredWorkMismatch(f"{path} was made with another space: {change}")
    return space


def _in_values(result: Result, space: Space) -> Result:
    """From the coordinates, which a result of the optimizer has in place of its points."""

    def both(holder: Any, name: str) -> Any:
        x = getattr(holder, name if holder.coordinates is None else "coordinates")
        values = space.in_jax(x) if checks.is_traced(x) else space.in_python(x)
        return replace(holder, coordinates=x, **{name: values})

    archive = result.archive and both(result.archive, "x")
    return replace(both(result, "best_x"), archive=archive, _order=space.order)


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


def _shaped_like(like: PyTree, points: PyTree, axes: int) -> PyTree:
    """Loaded points, with `axes` axes of runs, in the containers of the one point `like`."""
    layout = Layout.of(as_arrays("like", like))
    leaves = [leaf for leaf in jax.tree.leaves(points) if isinstance(leaf, np.ndarray)]
    if (shapes := tuple(leaf.shape[axes:] for leaf in leaves)) != layout.shapes:
        raise ValueError(f"like has {layout}, but the result's points have shapes {list(shapes)}")
    return layout.structure.unflatten(leaves)
