"""Control flow that stays real under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util.platforms import by_platform

T = TypeVar("T")

_FEW_NUMBERS = 20_000  # in an array of one run


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """Whether `flag` holds in any run of the enclosing `vmap`s.

    The answer is not batched, so a `cond` on it stays a branch and a `while` needs no select.
    """
    return jnp.any(flag)


@in_any_run.def_vmap
def _in_any_run_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_run(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def _in_this_run(flag: Array) -> Array:
    """`flag`, where it is known to hold in some run. Without `vmap` that is a constant."""
    return flag if jnp.ndim(flag) else jnp.ones((), bool)


@_in_this_run.def_vmap
def _in_this_run_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def select(condition: Array | bool, chosen: T, other: T) -> T:
    """`jnp.where` over PyTrees, with `condition` aligned to the leading axes of each leaf."""

    def choose(a: Array, b: Array) -> Array:
        if a is b:
            return a
        if isinstance(condition, bool) and _are_alike(a, b):
            return a if condition else b
        if _is_flag(condition) and _are_alike(a, b):
            return lax.select(condition, a, b)  # one equation, and so quicker to trace
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(choose, chosen, other)


def select_on_host(condition: np.ndarray, chosen: T, other: T) -> T:
    """`np.where` over PyTrees, with `condition` aligned to the leading axes of each leaf."""

    def choose(a: Any, b: Any) -> np.ndarray:
        trailing = a.ndim - condition.ndim
        return np.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(choose, chosen, other)


def masked(condition: Array, branch: Callable[[T], T], operand: T) -> T:
    """`branch(operand)` where `condition` holds. It is computed in any case, without a test."""
    return select(condition, branch(_gated(condition, operand)), operand)


def when(
    condition: Array | bool, branch: Callable[[T], T], operand: T, *, cheap: bool = False
) -> T:
    """`branch(operand)` where `condition` holds. If it holds in no run, the branch is skipped.

    An accelerator computes a `cheap` branch in any case, because a test would cost it more.
    """
    if isinstance(condition, bool):
        return branch(operand) if condition else operand

    def taken(value: T) -> T:
        here = _in_this_run(condition)
        if cheap:
            here = by_platform(cpu=lambda: here, default=lambda: condition)
        return masked(here, branch, value)

    return lax.cond(_is_taken(condition, cheap), taken, lambda value: value, operand)


def if_any(
    condition: Array | bool, branch: Callable[[], T], otherwise: T, *, cheap: bool = False
) -> T:
    """`when` without its select, for a result that is read only where `condition` holds."""
    if isinstance(condition, bool):
        return branch() if condition else otherwise
    return lax.cond(_is_taken(condition, cheap), branch, lambda: otherwise)


def is_small(array: Array) -> bool:
    """Whether an accelerator computes a few arrays of this size faster than it could skip them."""
    return array.size <= _FEW_NUMBERS


def repeat(condition: Callable[[T], Array], body: Callable[[T], T], operand: T) -> T:
    """`lax.while_loop` for a body that evaluates points: runs that are done evaluate nothing."""

    def iterate(value: T) -> T:
        return masked(_in_this_run(condition(value)), body, value)

    return lax.while_loop(lambda value: in_any_run(condition(value)), iterate, operand)


def in_chunks(function: Callable[[Any], T], rows: Any, size: int | None) -> T:
    """Map a function over the first axis of a PyTree, `size` rows at a time, or all for None."""
    if size is None:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=size if size > 1 else None)  # which spares it vmap


class Gated:
    """A PyTree node with side effects, which `when` and `repeat` switch off in masked runs."""

    def gate(self, is_open: Array) -> Any:
        raise NotImplementedError


def _is_taken(condition: Array, cheap: bool) -> Array:
    """Whether a branch is computed. Where that is a constant, the compiler removes the test."""
    is_needed = in_any_run(condition)
    if not cheap:
        return is_needed
    return by_platform(is_needed, cpu=lambda flag: flag, default=jnp.ones_like)


def _is_flag(value: Any) -> bool:
    return isinstance(value, Array) and value.shape == () and value.dtype == bool


def _are_alike(a: Any, b: Any) -> bool:
    return isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)


def _gated(is_open: Array, tree: T) -> T:
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Gated))
    gated = [node.gate(is_open) if isinstance(node, Gated) else node for node in nodes]
    return jax.tree.unflatten(structure, gated)
