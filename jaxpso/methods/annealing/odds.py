"""Which moves pay, and how far the search has got through each one's neighbours."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods.annealing.moves import Moves
from jaxpso.parts import Rng, state
from jaxpso.parts.kernels import lookup, materialize, places_in_group

_MEMORY = 0.98  # for each batch with a win
_LEAST_SHARES = 0.03, 0.15  # the second with reals, whose many small wins would starve other moves
_STUCK = 0.3  # of the shares, for the moves that have neighbours left


@state
class Odds:
    """An entry for each move."""

    wins: Array  # lately
    tries: Array
    failures: Array  # at the present point
    cursor: Array  # its next neighbour

    @classmethod
    def first(cls, moves: Moves, rng: Rng, dtype: Any) -> Self:
        zeros, sizes = jnp.zeros(len(moves.all), dtype), _sizes(moves)
        cursor = (rng.bits("cursor", sizes.shape) % sizes.astype(np.uint32)).astype(jnp.int32)
        return cls(wins=zeros, tries=zeros, failures=zeros, cursor=cursor)

    def draw(self, moves: Moves, rng: Rng, n: int, among_all: Array) -> tuple[Array, Array]:
        """For each child the index of its move, and in a column the number of a neighbour."""
        is_open = among_all | (self.failures < _sizes(moves))
        edges = jnp.cumsum(jnp.where(is_open, self._shares(moves), 1e-6))
        lots = edges[-1] * rng.uniform("moves", (n, 1))
        chosen = materialize((edges[:-1] < lots).sum(axis=1, dtype=jnp.int32))
        earlier = places_in_group(jnp.arange(n), chosen)
        tables = self.cursor, jnp.asarray(_strides(moves)), jnp.asarray(_sizes(moves))
        cursor, stride, size = (lookup(table, chosen) for table in tables)
        return chosen, materialize((cursor + earlier * stride) % size)[:, None]

    def learnt(self, moves: Moves, chosen: Array, tried: Array, wins: Array, weight: Array) -> Self:
        """A failure counts with `weight`."""
        own = chosen == jnp.arange(len(moves.all))[:, None]
        n_tried, n_wins = ((own & each).sum(axis=1, dtype=jnp.int32) for each in (tried, wins))
        memory = jnp.where(wins.any(), _MEMORY, 1).astype(self.wins.dtype)
        steps = jnp.where(tried.any(), n_tried, own[:, 0])  # a kick is the first row
        return replace(
            self,
            wins=memory * self.wins + n_wins,
            tries=memory * self.tries + n_tried,
            failures=self.failures + (weight * n_tried).astype(self.wins.dtype),
            cursor=(self.cursor + steps * _strides(moves)) % _sizes(moves),
        )

    def renewed(self) -> Self:
        """The moves' odds at a new current point, at which no move has failed yet."""
        return replace(self, failures=0 * self.failures)

    def is_stuck(self, moves: Moves) -> Array:
        """Whether the moves that have paid have no untried neighbours left."""
        shares = self._shares(moves)
        return shares.sum(where=self.failures < _sizes(moves)) < _STUCK * shares.sum()

    def size(self, moves: Moves) -> Array:
        """The typical number of neighbours of the moves that pay."""
        logs = np.log(_sizes(moves)).astype(self.wins.dtype)
        return jnp.exp(jnp.average(logs, weights=self._shares(moves)))

    def _shares(self, moves: Moves) -> Array:
        mean = (self.wins.sum() + 1) / (self.tries.sum() + 1)
        rates = ((self.wins + 1) / (self.tries * mean + 1)) ** 2
        return materialize(rates / rates.sum() + _LEAST_SHARES[moves.has_reals])


def _sizes(moves: Moves) -> np.ndarray:
    return np.array([move.size for move in moves.all], np.int32)


def _strides(moves: Moves) -> np.ndarray:
    return np.array([move.stride for move in moves.all], np.int32)
