"""The non-dominated points that a run has seen, in arrays of a fixed size."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpso._core import pareto, thinning
from jaxpso._core.pareto import count, covers
from jaxpso._core.random import Rng
from jaxpso._util.control import select
from jaxpso._util.kernels import lookup, materialize
from jaxpso._util.trees import pytree_dataclass


@pytree_dataclass
class Archive:
    """None of its points dominates or equals another. A point keeps its row while it stays."""

    x: Array
    f: Array  # +inf in an empty row

    @classmethod
    def empty(cls, size: int, x: Array, n_objectives: int) -> Self:
        """The empty rows hold the point `x`."""
        f = jnp.full((size, n_objectives), jnp.inf, x.dtype)
        return cls(x=jnp.broadcast_to(x, (size, len(x))), f=f)

    @property
    def live(self) -> Array:
        return self.f[..., 0] < jnp.inf

    def offered(
        self,
        x: Array,
        f: Array,
        wanted: Array,
        measure: Callable[..., thinning.Worth] = thinning.by_volume,
    ) -> Self:
        """With the `wanted` rows, and then without those that are dominated or worth least."""
        size, number = len(self.f), jnp.arange(len(f), dtype=jnp.int32)
        f = materialize(jnp.where(wanted[:, None], f, jnp.inf))
        is_first = covers(f[:, None], f[None]) & (number >= number[:, None])
        by_new = count(covers(f[None], f[:, None]) & ~is_first, axis=1)
        enters = wanted & (by_new + count(covers(self.f[None], f[:, None]), axis=1) == 0)
        stays = self.live & (count(covers(f[None], self.f[:, None]) & enters, axis=1) == 0)
        live = materialize(jnp.concatenate([stays, enters]))
        both = pareto.normalised(jnp.concatenate([self.f, f]), live)
        stays, enters = jnp.split(thinning.thinned(both, live, size, measure), [size])

        # The i-th point to enter takes the i-th free row.
        vacancy = materialize(jnp.cumsum(~stays, dtype=jnp.int32)) - 1
        source = pareto.nth(enters, vacancy)
        left = self.x, jnp.where(stays[:, None], self.f, jnp.inf)
        x, f = select(
            ~stays & (vacancy < count(enters)), (lookup(x, source), lookup(f, source)), left
        )
        return type(self)(x=x, f=f)

    def drawn(self, rng: Rng, name: str, shape: tuple[int, ...]) -> Array:
        """The rows of random points of it."""
        return pareto.nth(self.live, rng.integers(name, shape, jnp.maximum(count(self.live), 1)))
