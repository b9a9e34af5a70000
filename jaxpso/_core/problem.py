"""What is minimised, and the checks on it."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core import tolerances
from jaxpso._core.box import check_integers, check_order, is_open, layout_of, region_around
from jaxpso._core.space import Space
from jaxpso._core.view import BOUNDS, ProblemView
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.python_function import PythonFunction
from jaxpso._evaluate.residuals import Weighting
from jaxpso._evaluate.user_function import Form, UserFunction
from jaxpso._util import checks, memory
from jaxpso._util.order import in_order, order_of
from jaxpso._util.trees import Layout, PyTree, Static, as_arrays

WHERE = "lower= and upper=, or space=, or x0= and scale="
_FRONT_SIZE, _LARGEST_FRONT = 100, 10_000
_BOX_BYTES = 80  # for each coordinate: the bounds, and their copies while they are checked


@jax.tree_util.register_pytree_node_class
class Problem(ProblemView):
    """A function, and where to seek its optimum. It is a PyTree, and `problem(x)` evaluates it.

    Args:
        f: `f(x, *args)` takes one point and returns one real number, or one for each objective.
        lower, upper: Scalars (with `dim`), arrays, or PyTrees, which give `x` their structure.
            Equal bounds pin a coordinate. An infinite one needs `scale` or a start box.
        dim: The number of coordinates, when both bounds are scalars.
        args: Further arguments of `f`. Arrays and numbers are traced, so new data compiles nothing.
        constraints: `constraints(x)` returns a vector; `x` is feasible where all entries are <= 0.
        integrality: A mask, shaped like `x`, of the coordinates that take whole numbers.
        space: A PyTree of `Real`, `Integer`, `Choice`, `Binary` and `Permutation`, in place of
            `lower`, `upper` and `integrality`. The functions, `x0` and the result then have its
            structure and values.
        cache: Never call a `from_python` f twice at one point. Every coordinate must be whole or
            pinned, or else the space must have a `Binary`, a `Permutation`, an unordered `Choice`
            or an `Integer` on a log scale. None does so for such a `space`, unless f is `noisy`.
        equalities: `equalities(x)` returns a vector; `x` is feasible only where all entries are
            within `equality_tolerance` of 0.
        equality_tolerance: One number, or one for each entry. None is 1e-4, or less for an entry in
            small units, whose scale it learns from five calls of `equalities`.
        residuals: `f` returns residuals, in any arrays, and the sum of their squares is minimised.
        sigma: What divides the residuals: a number, or one for each, in one vector or in their own
            shape and containers. An infinite one leaves its residual out. For m residuals, an
            m x m matrix is their covariance.
        loss, f_scale: As in SciPy's `least_squares`. "soft_l1", "huber", "cauchy" and "arctan"
            give less weight to the residuals that exceed `f_scale`, after `sigma` has divided them.
        start_lower, start_upper: A box for the first positions, inside the search box.
        x0, scale: One point to start from, and how far from it to look at first: a number, or a
            PyTree like `x0`. Bounds are then optional. The start box is `x0` +- `scale`, and
            whatever is measured in box widths is measured in its widths.
        maximize: Seek the largest value. Results and `target` are in the values of `f` itself. With
            several objectives, one flag for all of them or a list of one for each.
        n_objectives: `f` returns so many numbers, and the result has a `front` of their trade-offs.
        front_size: The most points in the front of one run.
        noisy: `f` draws random numbers, and is called as `f(x, key, *args)`. A `from_python`
            function gets no key.
        batched: `f` takes points stacked on a first axis, and returns one value for each.
        eval_chunk: Evaluate this many points of a run at a time, for an `f` that needs much memory.
        version: A name for the present state of the functions. A checkpoint or a study then takes
            them to be the same for as long as the name is, and does not look into them.
        f_opt, x_opt: The known optimum of a test problem. No variant reads them.
    """

    _STATIC = (*ProblemView._STATIC, "space", "order", "cache", "version", "has_own_tolerance")

    x0: PyTree
    scale: PyTree
    x_opt: PyTree

    def __init__(
        self,
        f: Callable[..., Any],
        lower: PyTree = None,
        upper: PyTree = None,
        dim: int | None = None,
        args: Any = (),
        constraints: Callable[[Any], Any] | None = None,
        integrality: PyTree = None,
        *,
        space: PyTree = None,
        cache: bool | None = None,
        equalities: Callable[[Any], Any] | None = None,
        equality_tolerance: Any = None,
        residuals: bool = False,
        sigma: Any = None,
        loss: str | Callable[[Any], Any] = "linear",
        f_scale: float = 1.0,
        start_lower: PyTree = None,
        start_upper: PyTree = None,
        x0: PyTree = None,
        scale: PyTree = None,
        maximize: bool | Sequence[bool] = False,
        n_objectives: int = 1,
        front_size: int = _FRONT_SIZE,
        noisy: bool = False,
        batched: bool = False,
        eval_chunk: int | None = None,
        version: str | int | None = None,
        f_opt: Any = None,
        x_opt: PyTree = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of one point, got {f!r}")
        limits = {"constraints": constraints, "equalities": equalities}
        for (name, function), met in zip(limits.items(), ("<= 0", "0"), strict=True):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be one function that returns a vector, feasible where all "
                    f"entries are {met}; got {function!r}"
                )
        self.has_own_tolerance = equality_tolerance is not None
        self.equality_tolerance = None
        if self.has_own_tolerance:
            self.equality_tolerance = tolerances.checked(equality_tolerance)
        if not isinstance(version, str | int | None):
            raise TypeError(f'version must be a name such as "2", got {version!r}')
        self.version = None if version is None else str(version)
        self.space = None if space is None else Space.of(space)
        self.encoding = None if self.space is None else self.space.encoding()
        optional = {"start_lower": start_lower, "start_upper": start_upper, "x_opt": x_opt}
        if self.space is not None:
            given = {"lower": lower, "upper": upper, "dim": dim, "integrality": integrality}
            for name, value in (given | optional | {"scale": scale}).items():
                if value is not None:
                    raise TypeError(f"space sets the coordinates, so {name} cannot be given too")
            _require_room_for_box(sum(self.space.sizes))
            lower, upper, integrality = self.space.box()
        elif scale is not None:
            lower, upper = _walls_for(x0, lower, upper, dim, start_lower, start_upper)
        elif lower is None or upper is None:
            raise TypeError(f"a problem needs {WHERE}")
        if x0 is not None and scale is None:
            raise TypeError("a Problem takes x0 only with scale; otherwise give x0 to run")
        self.layout = layout_of(lower, upper, dim)
        self.order = order_of(upper if jax.tree_util.all_leaves([lower]) else lower)
        _require_room_for_box(self.dim)
        bounds = {"lower": lower, "upper": upper, "integrality": integrality}
        for name, value in (bounds | optional | {"x0": x0, "scale": scale}).items():
            filled = None if value is None else self.layout.fill(name, value)
            setattr(self, name, in_order(filled, self.order))
        self.f_opt = None if f_opt is None else checks.real("f_opt", f_opt)
        self.scaled = scale is not None or is_open(self.lower, self.upper)
        if scale is not None:
            region = region_around(self.layout, self.x0, self.scale, self.lower, self.upper)
            self.start_lower, self.start_upper = region
        self._check_bounds()

        self.noisy = checks.boolean("noisy", noisy)
        args = args if isinstance(args, tuple) else (args,)
        self.residuals = checks.boolean("residuals", residuals)
        self.n_objectives = checks.whole("n_objectives", n_objectives)
        self.front_size = checks.whole("front_size", front_size, 2, _LARGEST_FRONT)
        self.maximize = _directions(maximize, self.n_objectives)
        self._check_objectives()
        if self.residuals and self.maximize:
            raise ValueError("a fit minimises its sum of squares, so maximize must be False")
        weighting = Weighting.of(sigma, loss, f_scale)
        if not self.residuals and (sigma is not None or loss != "linear" or f_scale != 1):
            raise TypeError("sigma, loss and f_scale weigh residuals, so they need residuals=True")
        own = f, args, weighting if self.residuals else None
        self.objective = self._objective(own, limits, batched, eval_chunk)
        self.constrained = bool(self.objective.conditions)
        self.in_python = bool(self.objective.in_python)
        self.cache = self._checked_cache(cache)

    @property
    def f(self) -> Callable[..., Any]:
        return self.objective.f.given[0]

    @property
    def args(self) -> tuple[Any, ...]:
        return self.objective.f.given[1]

    @property
    def weighting(self) -> Weighting:
        return self.objective.f.given[2] or Weighting(None, None, "linear", 1.0)

    @property
    def sigma(self) -> Any:
        return self.weighting.sigma

    @property
    def loss(self) -> Any:
        return self.weighting.loss

    @property
    def f_scale(self) -> Any:
        return self.weighting.f_scale

    @property
    def constraints(self) -> Callable[[Any], Any] | None:
        return self._condition("constraints")

    @property
    def equalities(self) -> Callable[[Any], Any] | None:
        return self._condition("equalities")

    @property
    def batched(self) -> bool:
        return self.objective.batched

    @property
    def eval_chunk(self) -> int | None:
        return self.objective.eval_chunk

    def __repr__(self) -> str:
        return f"Problem({checks.name_of(self.f)}, dim={self.dim})"

    def __call__(self, x: PyTree, key: Any = None) -> Array:
        """The value at one point, or a fit's sum of squares. A noisy JAX function needs `key`."""
        xp = np if self.objective.f.in_python else jnp
        is_keyed = self.noisy and xp is jnp
        if is_keyed and key is None:
            raise TypeError("this problem is noisy, so it needs a key: call problem(x, key)")
        x = as_arrays("x", x if self.space is None else self.space.coordinates("x", x)[0])
        if Layout.of(x) != self.layout:
            raise ValueError(f"x has {Layout.of(x)}, but this problem takes {self.layout}")
        rest = (checks.as_key(key), *self.args) if is_keyed else self.args
        f = self.f.fn if isinstance(self.f, PythonFunction) else self.f
        flat = self.layout.ravel(x, xp)
        if self.batched or getattr(self.f, "vectorized", False) is True:
            returned = f(self.objective.f.argument(flat[None], xp), *rest)
            returned = (
                jax.tree.map(lambda a: a[0], returned)
                if self.residuals and xp is jnp
                else returned[0]
            )
        else:
            returned = f(self.objective.f.argument(flat, xp), *rest)
        return self.weighting.outputs("f must return", returned)[0] if self.residuals else returned

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed."""
        names = inspect.signature(Problem).parameters.keys() - {"dim"}
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {end: in_order(arguments[end], self.order) for end in ("lower", "upper")}
        if self.space is not None or changes.get("space") is not None:
            arguments |= dict.fromkeys(("lower", "upper", "integrality"))
        if self.scale is not None:  # they follow from it
            arguments |= dict.fromkeys(("start_lower", "start_upper"))
        # A default is chosen anew for the changed problem.
        arguments["cache"] = None if self.cache == self._checked_cache(None) else self.cache
        if not self.has_own_tolerance:
            arguments["equality_tolerance"] = None
        arguments |= changes
        if "dim" not in changes and all(np.isscalar(arguments[end]) for end in ("lower", "upper")):
            # Two numbers do not say what x looks like, so it stays as it is.
            arguments["lower"] = in_order(self.layout.fill("lower", arguments["lower"]), self.order)
        return Problem(**arguments)

    def flat(self, name: str) -> np.ndarray:
        """One of the bounds, or the integrality, as a NumPy vector."""
        tree = getattr(self, name)
        return np.zeros(self.dim) if tree is None else self.layout.ravel(tree, np)

    @property
    def is_discrete(self) -> bool:
        """Whether it has whole coordinates, and all the others are pinned."""
        if (self.integrality is None and self.encoding is None) or self.has_traced_bounds:
            return False
        return bool((self.are_rounded(np) | (self.flat("lower") == self.flat("upper"))).all())

    @property
    def has_traced_bounds(self) -> bool:
        return checks.is_traced([getattr(self, name) for name in BOUNDS])

    @property
    def has_sound_bounds(self) -> Array:
        """What the constructor checks, for bounds that are traced."""
        ends = (self.box.lower, *self.start_box, self.box.upper)
        ordered = jnp.stack([below <= above for below, above in itertools.pairwise(ends)])
        # The cells of whole numbers may be in order although there is none.
        filled = True if self.integer is None else ~self.integer | (self.box.width > 0)
        return (ordered & jnp.isfinite(self.box.width) & filled).all()

    def _objective(
        self, own: tuple[Any, ...], given: dict[str, Any], batched: Any, eval_chunk: Any
    ) -> Objective:
        f, args, weighting = own
        eval_chunk = None if eval_chunk is None else checks.whole("eval_chunk", eval_chunk)
        if checks.boolean("batched", batched) and eval_chunk:
            raise ValueError("a batched f gets all points in one call, so eval_chunk must be None")
        if batched and isinstance(f, PythonFunction):
            raise ValueError("batched is for JAX functions; from_python takes vectorized=True")

        def function(role: str, fn: Any, among: Any, own: Any, setting: Any) -> UserFunction:
            walls = None
            if any(isinstance(each, PythonFunction) for each in among):
                is_known = not checks.is_traced((self.lower, self.upper))
                ends = [self.flat("lower"), self.flat("upper")] if is_known else [-np.inf, np.inf]
                walls = Static(ends)
            orders = self.order, order_of(own)
            is_fit = self.residuals and role == "f"
            kinds: Any = bool(args), self.noisy, walls, is_fit, self.maximize, self.n_objectives
            form = Form(role, self.layout, self.space, *orders, *kinds)
            return UserFunction(form, fn, own, setting)

        if given["equalities"] is not None and not self.has_own_tolerance:
            exact = function("equalities", given["equalities"], given.values(), (), 0.0)
            with np.errstate(all="ignore"):
                self.equality_tolerance = tolerances.by_default(self, exact)
        found = tuple(
            function(role, fn, given.values(), (), self.equality_tolerance)
            for role, fn in given.items()
            if fn is not None
        )
        sizes = bool(batched), eval_chunk, self.n_objectives
        return Objective(function("f", f, [f], args, weighting), found, *sizes)

    def _condition(self, role: str) -> Any:
        return {each.form.role: each.given[0] for each in self.objective.conditions}.get(role)

    def _checked_cache(self, cache: Any) -> bool:
        # The slopes of a fit need the residuals, which are not kept.
        is_mixed = self.encoding is not None and not self.residuals
        is_possible = self.objective.f.in_python and (self.is_discrete or is_mixed)
        if cache is None:
            return is_possible and self.space is not None and not self.noisy
        if checks.boolean("cache", cache) and not is_possible:
            raise ValueError("cache needs a from_python f, and only whole or pinned coordinates")
        return bool(cache)

    def _check_objectives(self) -> None:
        if self.n_objectives == 1:
            if self.front_size != _FRONT_SIZE:
                raise TypeError("front_size is for several objectives, so it needs n_objectives")
            return
        refused = {
            "residuals=True sums their squares to one value": self.residuals,
            "noisy=True would fill the front with lucky draws; pass the key in args to fix the "
            "noise, and average in f": self.noisy,
            "f_opt is one value, and a front has none": self.f_opt is not None,
        }
        for reason in filter(refused.get, refused):
            raise ValueError(f"n_objectives is {self.n_objectives}, but {reason}")

    def _check_bounds(self) -> None:
        if self.has_traced_bounds:
            return
        trees = (self.lower, *self.start_bounds, self.upper)
        names = ("lower", "start_lower", "start_upper", "upper")
        flat = {name: self.layout.ravel(tree, np) for name, tree in zip(names, trees, strict=True)}
        check_order(flat)
        is_stuck = (flat["start_lower"] == flat["start_upper"]) & (flat["lower"] < flat["upper"])
        if self.scaled and (d := checks.first(is_stuck)) is not None:
            raise ValueError(
                f"the start region gives the unit of length, but at coordinate {d} it is the one "
                f"number {checks.exact(flat['start_lower'][d])}; widen it"
            )
        check_integers(self.flat("integrality"), flat["lower"], flat["upper"])


def _require_room_for_box(dim: int) -> None:
    memory.require(_BOX_BYTES * dim, f"a box of {dim:,} coordinates", "search fewer of them")


def _directions(maximize: Any, count: int) -> bool | tuple[bool, ...]:
    """One flag, unless the objectives differ."""
    if count == 1 or np.ndim(maximize) != 1:
        return checks.boolean("maximize", maximize)
    flags = tuple(checks.boolean(f"maximize[{m}]", flag) for m, flag in enumerate(maximize))
    if len(flags) != count:
        raise ValueError(f"maximize has {len(flags)} flags, but n_objectives is {count}")
    return flags if len(set(flags)) > 1 else flags[0]


def _walls_for(x0: PyTree, lower: PyTree, upper: PyTree, dim: Any, *start: PyTree) -> list[PyTree]:
    """Bounds that are shaped like `x0`. One that is left out is infinite."""
    if x0 is None:
        raise TypeError("scale says how far from x0 to look, so it needs x0")
    if any(end is not None for end in start):
        raise TypeError("x0 and scale set the start box, so leave out start_lower and start_upper")
    layout = Layout.of(as_arrays("x0", x0))
    if layout.dim == 0:
        raise ValueError("x0 is empty; a problem needs at least one coordinate")
    if layout == Layout.of(0.0):
        raise ValueError(f"with scale, x0 gives x its shape; pass a vector such as [{x0}]")
    if dim is not None and dim != layout.dim:
        raise ValueError(f"dim is {dim}, but x0 has {layout.dim} coordinates; give one point")
    ends = {"lower": -np.inf if lower is None else lower}
    ends["upper"] = np.inf if upper is None else upper
    return [in_order(layout.fill(name, end), order_of(x0)) for name, end in ends.items()]
