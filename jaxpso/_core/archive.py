"""The non-dominated points that a run has seen, in arrays of a fixed size."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core import pareto, thinning
from jaxpso._core.pareto import count, covers
from jaxpso._core.random import Rng
from jaxpso._util.control import in_any_run, select
from jaxpso._util.kernels import are_few, lookup, materialize
from jaxpso._util.trees import pytree_dataclass

_LEAST_CHUNK = 256  # rows


def chunk_size(size: int) -> int:
    """The most offered rows that an archive of `size` points compares with each other."""
    return max(size, _LEAST_CHUNK)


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
        """This archive with the `wanted` rows, less the points that are dominated or worth least.

        Of a batch larger than `chunk_size`, the rows that the archive does not dominate are offered
        one chunk after another, as if in several generations. So the time is linear in the rows.
        """
        chunk = chunk_size(len(self.f))
        if len(f) <= chunk:
            return self._merged(x, f, wanted, measure)
        is_candidate = wanted & (count(covers(self.f[None], f[:, None]), axis=1) == 0)
        n_candidates = count(is_candidate)
        candidates = materialize(pareto.nth(is_candidate, jnp.arange(len(f), dtype=jnp.int32)))

        def offer_chunk(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            archive, n_offered = carry
            numbers = n_offered + jnp.arange(chunk, dtype=jnp.int32)
            rows = lookup(candidates, jnp.minimum(numbers, len(f) - 1))
            is_due = numbers < n_candidates
            archive = archive._merged(lookup(x, rows), lookup(f, rows), is_due, measure)
            return archive, n_offered + chunk

        start = self, jnp.int32(0)
        return lax.while_loop(lambda at: in_any_run(at[1] < n_candidates), offer_chunk, start)[0]

    def _merged(
        self, x: Array, f: Array, wanted: Array, measure: Callable[..., thinning.Worth]
    ) -> Self:
        """The archive after all `wanted` rows have been offered to it at once."""
        size = len(self.f)
        f = materialize(jnp.where(wanted[:, None], f, jnp.inf))
        live = materialize(self._nondominated(f, wanted))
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

    def _nondominated(self, f: Array, wanted: Array) -> Array:
        """A mask of the archive's points and then of the rows of `f`, which is +inf if unwanted."""
        if not are_few(len(self.f) + len(f)):
            exists = jnp.concatenate([self.live, wanted])
            return exists & pareto.nondominated(jnp.concatenate([self.f, f]))
        number = jnp.arange(len(f), dtype=jnp.int32)
        is_first = covers(f[:, None], f[None]) & (number >= number[:, None])
        by_new = count(covers(f[None], f[:, None]) & ~is_first, axis=1)
        enters = wanted & (by_new + count(covers(self.f[None], f[:, None]), axis=1) == 0)
        stays = self.live & (count(covers(f[None], self.f[:, None]) & enters, axis=1) == 0)
        return jnp.concatenate([stays, enters])

    def drawn(self, rng: Rng, name: str, shape: tuple[int, ...]) -> Array:
        """The rows of random points of it."""
        return pareto.nth(self.live, rng.integers(name, shape, jnp.maximum(count(self.live), 1)))
