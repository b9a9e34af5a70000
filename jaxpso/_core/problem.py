"""What is minimised, and the checks on it."""

import copy
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.box import Box, check_integers, check_order, layout_of
from jaxpso._core.space import Space, on_values
from jaxpso._evaluate import conditions
from jaxpso._evaluate.python_function import HostFunction, is_host, python_function
from jaxpso._util import checks, memory
from jaxpso._util.trees import Layout, PyTree, as_arrays, freeze, thaw


@jax.tree_util.register_pytree_node_class
class Problem:
    """A function to minimise inside a box. It is a PyTree, and `problem(x)` evaluates it.

    Args:
        f: `f(x, *args)` takes one point and returns one real number.
        lower, upper: Scalars (with `dim`), arrays, or PyTrees, which give `x` their structure.
            Equal bounds pin a coordinate.
        dim: The number of coordinates, when both bounds are scalars.
        args: Further arguments of `f`. Arrays and numbers are traced, so new data compiles nothing.
        constraints: `constraints(x)` returns a vector; `x` is feasible where all entries are <= 0.
        integrality: A mask, shaped like `x`, of the coordinates that take whole numbers.
        space: A PyTree of `Real`, `Integer` and `Choice`, in place of `lower`, `upper` and
            `integrality`. The functions, `x0` and the result then have its structure and values.
        cache: Never call a `from_python` f twice at one point; every coordinate must be whole or
            pinned. None does so for such a `space`, unless f is `noisy`.
        equalities: `equalities(x)` returns a vector; `x` is feasible only where all entries are
            within `equality_tolerance` of 0.
        start_lower, start_upper: A box for the first positions, inside the search box.
        noisy: `f` draws random numbers, and is called as `f(x, key, *args)`. A `from_python`
            function gets no key.
        batched: `f` takes points stacked on a first axis, and returns one value for each.
        eval_chunk: Evaluate this many points of a run at a time, for an `f` that needs much memory.
        version: A name for the present state of the functions. A checkpoint or a study then takes
            them to be the same for as long as the name is, and does not look into them.
        f_opt, x_opt: The known optimum of a test problem. No variant reads them.
    """

    # All attributes but these are children of the PyTree node.
    _STATIC = ("layout", "noisy", "batched", "eval_chunk", "asks", "space", "cache", "version")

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
        equality_tolerance: float = conditions.TOLERANCE,
        start_lower: PyTree = None,
        start_upper: PyTree = None,
        noisy: bool = False,
        batched: bool = False,
        eval_chunk: int | None = None,
        version: str | int | None = None,
        f_opt: Any = None,
        x_opt: PyTree = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of one point, got {f!r}")
        if constraints is not None and not callable(constraints):
            raise TypeError(
                "constraints must be one function that returns a vector, feasible where all "
                f"entries are <= 0; got {constraints!r}"
            )
        if equalities is not None and not callable(equalities):
            raise TypeError(
                "equalities must be one function that returns a vector, feasible where all "
                f"entries are 0; got {equalities!r}"
            )
        tolerance = checks.real("equality_tolerance", equality_tolerance, 0)
        if not isinstance(version, str | int | None):
            raise TypeError(f'version must be a name such as "2", got {version!r}')
        self.version = None if version is None else str(version)
        self.space = None if space is None else Space.of(space)
        if self.space is not None:
            _refuse_beside_space(
                lower=lower,
                upper=upper,
                dim=dim,
                integrality=integrality,
                start_lower=start_lower,
                start_upper=start_upper,
                x_opt=x_opt,
            )
            lower, upper, integrality = self.space.box()
        elif lower is None or upper is None:
            raise TypeError("a problem needs lower= and upper=, or space=")
        f, constraints, equalities = map(self._on_coordinates, (f, constraints, equalities))
        constraints = conditions.join(constraints, equalities, tolerance)
        self.equality_tolerance = tolerance
        self.layout = layout = layout_of(lower, upper, dim)
        self.noisy = checks.boolean("noisy", noisy)
        self.batched = checks.boolean("batched", batched)
        self.eval_chunk = None if eval_chunk is None else checks.whole("eval_chunk", eval_chunk)
        if batched and eval_chunk:
            raise ValueError("a batched f gets all points in one call, so eval_chunk must be None")
        memory.require(6 * 8 * layout.dim, f"a box of {layout.dim:,} coordinates", "lower dim")

        def optional(name: str, value: PyTree) -> PyTree:
            return None if value is None else layout.fill(name, value)

        self.lower = layout.fill("lower", lower)
        self.upper = layout.fill("upper", upper)
        self.start_lower = optional("start_lower", start_lower)
        self.start_upper = optional("start_upper", start_upper)
        self.integrality = optional("integrality", integrality)
        self.x_opt = optional("x_opt", x_opt)
        self.f_opt = None if f_opt is None else checks.real("f_opt", f_opt)
        self._check_bounds()
        self.cache = self._checked_cache(cache, f)

        args = args if isinstance(args, tuple) else (args,)
        if isinstance(f, HostFunction):
            if batched:
                raise ValueError(
                    "batched is for JAX functions; a from_python function takes vectorized=True"
                )
            # Concrete arguments go to a Python function as they are, and never through JAX.
            own, args = ((), args) if checks.is_traced(args) else (args, ())
            f = f.bind(args=own, limits=self._limits())
        if isinstance(constraints, HostFunction):
            constraints = constraints.bind(args=(), limits=self._limits(), is_constraint=True)
        # As given, so that a later change inside them is seen. `tree_flatten` freezes them.
        self._functions, self._frozen = (f, args, constraints), False
        self.asks = False  # the optimizer pauses for its values, and does not call the functions

    @property
    def f(self) -> Callable[..., Any]:
        return self._function(0)

    @property
    def args(self) -> tuple[Any, ...]:
        return self.jax_args or (self.f.args if isinstance(self.f, HostFunction) else ())

    @property
    def jax_args(self) -> tuple[Any, ...]:
        """The arguments that pass through JAX."""
        return self._function(1)

    @property
    def constraints(self) -> Callable[[Any], Any] | None:
        return conditions.split(self.conditions)[0]

    @property
    def equalities(self) -> Callable[[Any], Any] | None:
        return conditions.split(self.conditions)[1]

    @property
    def conditions(self) -> Callable[[Any], Any] | None:
        """The constraints and the equalities as one function, which is <= 0 where they hold."""
        return self._function(2)

    @property
    def on_host(self) -> bool:
        """Whether `f` or a condition comes from `from_python`."""
        return is_host(self.f) or is_host(self.conditions)

    @property
    def dim(self) -> int:
        return self.layout.dim

    def __repr__(self) -> str:
        return f"Problem({checks.name_of(on_values(None, self.f))}, dim={self.dim})"

    def __call__(self, x: PyTree, key: Any = None) -> Array:
        """The value at one point. A noisy JAX function needs `key`."""
        keyed = self.noisy and not is_host(self.f)
        if keyed and key is None:
            raise TypeError("this problem is noisy, so it needs a key: call problem(x, key)")
        if self.space is not None:
            x = self.space.coordinates("x", x)[0]
        x = as_arrays("x", x)
        x = x if is_host(self.f) else jax.tree.map(jnp.asarray, x)
        if Layout.of(x) != self.layout:
            raise ValueError(f"x has {Layout.of(x)}, but this problem takes {self.layout}")
        rest = (checks.as_key(key), *self.args) if keyed else self.args
        if self.batched:
            return self.f(jax.tree.map(lambda leaf: leaf[None], x), *rest)[0]
        return self.f(x, *rest)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed."""
        names = inspect.signature(Problem).parameters.keys() - {"dim"}
        arguments = {name: getattr(self, name) for name in names}
        if self.space is not None or changes.get("space") is not None:
            arguments |= dict.fromkeys(("lower", "upper", "integrality"))
        # A default is chosen anew for the changed problem.
        arguments["cache"] = None if self.cache == self._caches_by_default(self.f) else self.cache
        arguments |= changes
        if "dim" not in changes and all(np.isscalar(arguments[end]) for end in ("lower", "upper")):
            # Two numbers do not say what x looks like, so it stays as it is.
            arguments["lower"] = self.layout.fill("lower", arguments["lower"])
        return Problem(**arguments)

    @property
    def box(self) -> Box:
        """Where particles may go, as flat vectors."""
        return self._flat_box(self.lower, self.upper)

    @property
    def start_box(self) -> Box:
        """Where particles start, as flat vectors."""
        return self._flat_box(*self._start_bounds())

    @property
    def integer(self) -> Array | None:
        """The flat mask of whole-number coordinates, if there is one."""
        return None if self.integrality is None else self.layout.ravel(self.integrality) != 0

    @property
    def is_discrete(self) -> bool:
        """Whether it has whole coordinates, and all the others are pinned."""
        if self.integrality is None or self.has_traced_bounds:
            return False
        lower, upper, whole = (
            self.layout.ravel(tree, np) for tree in (self.lower, self.upper, self.integrality)
        )
        return bool(((whole != 0) | (lower == upper)).all())

    @property
    def has_traced_bounds(self) -> bool:
        return checks.is_traced((self.lower, self.upper, self._start_bounds(), self.integrality))

    @property
    def has_sound_bounds(self) -> Array:
        """What the constructor checks, for bounds that are traced."""
        ends = (self.box.lower, *self.start_box, self.box.upper)
        ordered = jnp.stack([below <= above for below, above in itertools.pairwise(ends)])
        # The cells of whole numbers may be in order although there is none.
        filled = True if self.integer is None else ~self.integer | (self.box.width > 0)
        return (ordered & jnp.isfinite(self.box.width) & filled).all()

    def decode(self, x: Array) -> PyTree:
        """The points that the objective sees for the flat positions `x`."""
        if self.integer is not None:
            least = jnp.ceil(self.layout.ravel(self.lower))
            most = jnp.floor(self.layout.ravel(self.upper))
            x = jnp.where(self.integer, Box(least, most).clip(jnp.round(x)), x)
        return self.layout.unravel(x)

    def with_functions(self, f: Any, args: tuple[Any, ...], constraints: Any) -> "Problem":
        """As `replace`, without checks."""
        changed = copy.copy(self)
        changed._functions, changed._frozen = (f, args, constraints), False
        # No program depends on these.
        changed.space, changed.cache, changed.version = None, False, None
        return changed

    def without_python(self) -> "Problem":
        f, constraints = (
            python_function if is_host(each) else each for each in (self.f, self.conditions)
        )
        return self.with_functions(f, self.jax_args, constraints)

    def without_functions(self, differentiated: bool) -> "Problem":
        """Only what shapes an optimizer. Python functions matter to one that takes gradients."""
        f = python_function if differentiated and self.on_host else _some_function
        bare = self.with_functions(f, (), None if self.conditions is None else f)
        bare.f_opt = bare.x_opt = bare.eval_chunk = None
        bare.batched = False
        return bare

    def asking(self) -> "Problem":
        changed = copy.copy(self)
        changed.asks = True
        return changed

    def _on_coordinates(self, function: Any) -> Any:
        if isinstance(function, HostFunction):
            return function.bind(space=self.space)
        return None if function is None else on_values(self.space, function)

    def _caches_by_default(self, f: Any) -> bool:
        return self.space is not None and is_host(f) and not self.noisy and self.is_discrete

    def _checked_cache(self, cache: Any, f: Any) -> bool:
        if cache is None:
            return self._caches_by_default(f)
        if checks.boolean("cache", cache) and not (is_host(f) and self.is_discrete):
            raise ValueError(
                "cache needs a from_python f, and coordinates that are whole or pinned"
            )
        return bool(cache)

    def _function(self, index: int) -> Any:
        return thaw(self._functions[index]) if self._frozen else self._functions[index]

    def _limits(self) -> tuple[Any, Any]:
        if checks.is_traced((self.lower, self.upper)):
            return -np.inf, np.inf
        return self.layout.ravel(self.lower, np), self.layout.ravel(self.upper, np)

    def _start_bounds(self) -> tuple[PyTree, PyTree]:
        return (
            self.lower if self.start_lower is None else self.start_lower,
            self.upper if self.start_upper is None else self.start_upper,
        )

    def _flat_box(self, lower: PyTree, upper: PyTree) -> Box:
        lower, upper = self.layout.ravel(lower), self.layout.ravel(upper)
        if self.integer is not None:
            # Each whole number owns a cell of width 1, so the end values get a fair share.
            lower = jnp.where(self.integer, jnp.ceil(lower) - 0.5, lower)
            upper = jnp.where(self.integer, jnp.floor(upper) + 0.5, upper)
        return Box(lower, upper)

    def _check_bounds(self) -> None:
        if self.has_traced_bounds:
            return
        trees = (self.lower, *self._start_bounds(), self.upper)
        names = ("lower", "start_lower", "start_upper", "upper")
        flat = {name: self.layout.ravel(tree, np) for name, tree in zip(names, trees, strict=True)}
        check_order(flat)
        if self.integrality is not None:
            check_integers(self.layout.ravel(self.integrality, np), flat["lower"], flat["upper"])

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], tuple[Any, ...]]:
        children = dict(vars(self))
        if not children.pop("_frozen"):
            children["_functions"] = freeze(self._functions)
        return (children,), tuple(children.pop(name) for name in self._STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(
            children[0], _frozen=True, **dict(zip(cls._STATIC, static, strict=True))
        )
        return problem


def _refuse_beside_space(**given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise TypeError(f"space says all about the coordinates, so {name} cannot be given too")


def _some_function(*_: Any) -> Any:
    raise TypeError("this function is evaluated outside the compiled program")
