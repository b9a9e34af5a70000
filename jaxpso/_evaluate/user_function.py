"""Calling a function of the user's at a flat point. All such calls, in any form, are made here."""

import copy
import dataclasses
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._compile import doubles
from jaxpso._evaluate import conditions, jacobians, returns
from jaxpso._evaluate.python_function import PythonFunction
from jaxpso._util import checks, tables
from jaxpso._util.order import KeyOrder, in_order, order_of
from jaxpso._util.trees import Layout, PyTree, Static, freeze, thaw


@dataclasses.dataclass(frozen=True)
class Form:
    """How a function is called."""

    role: str  # "f", "constraints" or "equalities"
    layout: Layout
    space: Any  # it turns coordinates into the values that the function gets
    order: KeyOrder | None  # of the keys in a point
    args_order: KeyOrder | None
    beside_args: bool  # f has args, which only f gets
    noisy: bool
    # For a function that Python calls, the box in float64. float32 may round its walls outwards.
    walls: Static | None
    residuals: bool = False  # f returns those of a fit
    maximize: bool | tuple[bool, ...] = False  # so its values are negated, or some of them
    n_objectives: int = 1


@dataclasses.dataclass(eq=False)
class _Hidden:
    """What Python gets as it was given. To JAX this is one static leaf."""

    given: tuple[Any, ...]


@jax.tree_util.register_pytree_node_class
class UserFunction:
    """The objective, the constraints or the equalities, as a function from a point to numbers."""

    def __init__(self, form: Form, fn: Any, args: tuple[Any, ...], setting: Any) -> None:
        self.form = form
        given = fn, args, setting
        # Kept as given, so that a later change inside them is seen. `tree_flatten` freezes them.
        self._given = _Hidden(given) if self.in_python and not checks.is_traced(given) else given
        self._is_frozen = False

    @property
    def given(self) -> tuple[Any, ...]:
        """The function, its further arguments, and an equality's tolerance or a fit's weighting."""
        given = thaw(self._given) if self._is_frozen else self._given
        if isinstance(given, _Hidden):
            return given.given
        fn, args, setting = given
        return fn, in_order(args, self.form.args_order if self._is_frozen else None), setting

    @property
    def in_python(self) -> bool:
        return self.form.walls is not None

    @property
    def is_python(self) -> bool:
        """Whether it gets NumPy's float64, and not JAX's arrays."""
        return isinstance(self.given[0], PythonFunction)

    @property
    def python(self) -> PythonFunction:
        """How Python calls it. Beside Python constraints, it calls JAX equalities too."""
        fn = self.given[0]
        return fn if isinstance(fn, PythonFunction) else PythonFunction(fn)

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        """In JAX: its row of numbers at `x`, or a batched f's rows. `key` is a key's data."""
        fn, args, _ = self.given
        if key is not None:
            args = jax.random.wrap_key_data(key, impl="threefry2x32"), *args
        call = functools.partial(self._call, fn, self.argument(x, jnp))
        returned, _ = tables.call_with_columns(call, args)
        if x.ndim == 1:
            return jnp.atleast_1d(jnp.asarray(self._read(self.form.role, returned), x.dtype))
        if self.form.residuals:
            if (shapes := {jnp.shape(a)[:1] for a in jax.tree.leaves(returned)}) != {(len(x),)}:
                raise ValueError(
                    f"f is batched, so for {len(x)} points it must return {len(x)} rows of "
                    f"residuals, got first axes {sorted(shapes)}"
                )
            order = order_of(returned)  # vmap sorts the keys of dicts
            rows = jax.vmap(lambda row: self._read("f", in_order(row, order)))(returned)
            return rows.astype(x.dtype)
        values = returns.reals("f must return", returned)
        shape = (len(x),) if self.form.n_objectives == 1 else (len(x), self.form.n_objectives)
        if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"f is batched, so for {len(x)} points it must return shape {shape}, "
                f"got {values.shape}"
            )
        return self.minimised(jnp.asarray(values, x.dtype).reshape(len(x), -1))

    def slopes(self, x: Array, key: Array | None, count: int) -> Array:
        """In JAX: the gradients of its first `count` outputs."""
        return jacobians.gradients(lambda x: self(x, key), x, count)

    def at(self, x: np.ndarray) -> Any:
        """In Python: its value, a fit's outputs, or its vector of conditions, at one point."""
        fn, args, _ = self.given
        if not isinstance(fn, PythonFunction):
            return np.asarray(self(jnp.asarray(x)), float)
        if fn.vectorized:
            return self.at_rows(x[None])[0]
        with doubles.as_the_user_has_it():
            returned = self._call(fn.fn, self.argument(x), args)
        return self._read(fn.__name__, returned)

    def at_rows(self, x: np.ndarray) -> list[Any]:
        """As `at`, in one call of a vectorized function."""
        fn, args, _ = self.given
        with doubles.as_the_user_has_it():
            rows = self._call(fn.fn, self.argument(x), args)
        shape = (len(rows),) if isinstance(rows, list) else np.shape(rows)
        if shape[:1] != (len(x),):
            raise ValueError(
                f"{fn.__name__} is vectorized, so for {len(x)} points it must return {len(x)} "
                f"rows, got shape {shape}"
            )
        rows = np.asarray(rows) if isinstance(rows, jax.Array) else rows
        return [self._read(fn.__name__, row) for row in rows]

    def inside(self, x: np.ndarray) -> np.ndarray:
        """A float64 copy of points, inside the box as the user stated it."""
        assert self.form.walls is not None
        return np.clip(np.asarray(x, float), *self.form.walls.value)

    def argument(self, x: Any, xp: Any = np) -> PyTree:
        """What the function gets for the flat point or points `x`. Python gets its own copy."""
        space = self.form.space
        if space is not None:
            return space.in_python(x) if xp is np else space.in_jax(x)
        return in_order(self.form.layout.unravel(x.copy() if xp is np else x), self.form.order)

    def minimised(self, values: Any) -> Any:
        """Values of f as the optimizer gets them."""
        if isinstance(self.form.maximize, tuple):
            return values * np.where(self.form.maximize, -1, 1).astype(values.dtype)
        return -values if self.form.maximize else values

    def portable(self) -> "UserFunction":
        """A copy without its workers, so that it can be sent to one."""
        fn, args, setting = self.given
        light = copy.copy(self)
        bare = PythonFunction(fn.fn, fn.vectorized) if isinstance(fn, PythonFunction) else fn
        vars(light).update(_given=(bare, args, setting), _is_frozen=False)
        return light

    def _read(self, name: str, returned: Any) -> Any:
        if self.form.residuals:
            return self.given[2].outputs(f"{name} must return", returned)
        if self.form.role == "f":
            count = self.form.n_objectives
            return self.minimised(returns.objectives(f"{name} must return", returned, count))
        values = returns.conditions(f"{name} must return", returned)
        if self.form.role == "constraints":
            return values
        tolerance = self.given[2]
        xp = jnp if checks.is_traced((values, tolerance)) else np
        return conditions.band(values, tolerance, xp)

    def _call(self, fn: Any, x: PyTree, args: tuple[Any, ...]) -> Any:
        try:
            return fn(x, *args)
        except Exception as error:
            if isinstance(error, TypeError) and not checks.accepts(fn, 1 + len(args)):
                takes = f"{checks.name_of(fn)}{inspect.signature(fn)}"
                raise TypeError(f"{takes} does not fit, because {self._usage(args)}") from error
            if self.form.beside_args and self.form.role != "f" and checks.accepts(fn, 2):
                checks.add_note(error, self._usage(args))
            raise

    def _usage(self, args: tuple[Any, ...]) -> str:
        if (role := self.form.role) != "f":
            return (
                f"{role} is called as {role}(x), and only f gets args. Bind its other arguments "
                "with functools.partial or a lambda"
            )
        count = len(self.given[1])
        key = "key, " if len(args) > count else ""
        return (
            f"f is called as f(x, {key}*args), with {count} in args. It gets a key if it is JAX "
            "code and the problem is noisy"
        )

    def tree_flatten(self) -> tuple[tuple[Any], Form]:
        return (self._given if self._is_frozen else freeze(self._given),), self.form

    @classmethod
    def tree_unflatten(cls, form: Form, children: Any) -> "UserFunction":
        function = object.__new__(cls)
        vars(function).update(form=form, _given=children[0], _is_frozen=True)
        return function
