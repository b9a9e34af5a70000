"""Children of the archive's points, by the moves that have lately gained most."""

import enum
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Archive, Ledger, ProblemView, Rng, pareto, state
from jaxpso.parts.genetic import polynomial_mutation, simulated_binary
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.variants.auto.fronts.aims import T, neighbours
from jaxpso.variants.auto.fronts.frame import Frame

_LEAST_SHARE = T("LS", 0.05)
_MEMORY = T("MEM", 0.9)
_AT_ENDS = T("ENDS", 0.1)
_INDEX = 15.0


class Move(enum.IntEnum):
    LINE = 0  # towards neighbours, or away from them
    CROSSOVER = 1
    GAUSSIAN = 2
    COORDINATE = 3
    DIFFERENCE = 4


@state
class Breeding:
    gains: Array  # of each move's recent children
    counts: Array

    @classmethod
    def first(cls, dtype: Any) -> Self:
        return cls(gains=jnp.zeros(len(Move), dtype), counts=jnp.ones(len(Move), dtype))

    def moves(self, rng: Rng, n: int) -> Array:
        rates = self.gains / self.counts
        earned = jnp.where(rates.sum() > 0, rates / rates.sum(), 1 / len(Move))
        edges = jnp.cumsum(_LEAST_SHARE + (1 - len(Move) * _LEAST_SHARE) * earned)[:-1]
        return pareto.count(edges < rng.uniform("moves", (n, 1)), axis=1)

    def learnt(self, moves: Array, f: Array, before: Archive, after: Archive, frame: Frame) -> Self:
        """A child that has entered the archive gains the margin by which it beat its points."""
        has_entered = pareto.count(pareto.covers(f[:, None], after.f[None]) & after.live, axis=1) > 0
        margins = (frame.shares(before.f) - frame.shares(f)[:, None]).max(axis=2).min(axis=1)
        gains = jnp.where(has_entered & (margins > 0), jnp.minimum(margins, T("CAP", 0.1)), 0)
        own = moves == jnp.arange(len(Move))[:, None]
        gains, counts = (own * gains).sum(axis=1), own.sum(axis=1, dtype=gains.dtype)
        return replace(self, gains=_MEMORY * self.gains + gains, counts=_MEMORY * self.counts + counts)


def children(problem: ProblemView, ledger: Any, frame: Frame, rng: Rng, moves: Array, shape: Any) -> Array:
    """`shape` turns standard normal rows into steps that suit the problem."""
    archive, box, n, dim = ledger.archive, problem.box, len(moves), problem.dim
    f = frame.shares(archive.f)
    rows = _parents(archive, frame, rng, n)
    members = jnp.where(archive.live.any(), archive.x, ledger.g)
    near, other = neighbours(f, rows, rng, "near"), neighbours(f, rows, rng, "other")
    far = archive.drawn(rng, "far", (2, n))
    x, a, b, (c, d) = materialize(tuple(lookup(members, each) for each in (rows, near, other, far)))
    u = rng.uniform("lengths", (5, n, 1))

    line = x + (1.5 * u[0] - 0.5) * (a - x) + (problem.n_objectives > 2) * (u[1] - 0.5) * (b - x)
    crossed = simulated_binary(rng, x, jnp.where(u[0] < 0.5, a, c), box, _INDEX)[0]
    crossed = polynomial_mutation(rng, crossed, box, 20.0, (u[1] < T("PM", 0.5)) / dim)

    apart = jnp.abs(jnp.where(box.width > 0, (a - x) / box.width, 0)).max(axis=1, keepdims=True)
    z = rng.normal("children", x.shape)
    steps = shape(z)
    steps /= jnp.abs(steps).max(axis=1, keepdims=True)
    gaussian = x + jnp.where(apart > 0, apart, 0.1) * T("GLO", 1e-2) ** u[0] * steps * box.width

    is_chosen = jnp.arange(dim) == rng.integers("coordinate", (n, 1), dim)
    length = jnp.where(u[1] < 0.5, 0.3, T("CLO", 1e-3) ** u[0] * 0.3) * box.width
    coordinate = jnp.where(is_chosen, x + length * z, x)

    difference = x + (0.2 + 0.8 * u[0]) * jnp.where(u[1] < 0.5, a - b, c - d)
    found = lax.select_n(jnp.broadcast_to(moves[:, None], x.shape), line, crossed, gaussian, coordinate, difference)
    found = box.clip(found)
    # A child that would repeat its parent takes a long step in one coordinate.
    is_new = pareto.count(problem.rounded(found) != x, axis=1) > 0
    anew = jnp.where(is_chosen, problem.start_box.at(u[2]), x)
    return jnp.where(is_new[:, None], found, anew)


def _parents(archive: Archive, frame: Frame, rng: Rng, n: int) -> Array:
    """The lonelier of two points, or now and then an end of the front."""
    f = jnp.where(frame.proper[:, None], frame.shares(archive.f), jnp.inf)
    rivals = archive.drawn(rng, "parents", (2, n))
    distances = sum(jnp.abs(column - lookup(column, rivals)[..., None]) for column in f.T)
    room = distances.min(axis=2, where=distances > 0, initial=jnp.inf)
    room = jnp.where(room < jnp.inf, room, 0)
    ends = lookup(lax.argmin(jnp.where(archive.live[:, None], archive.f, jnp.inf), 0, jnp.int32), rng.integers("end", (n,), f.shape[1]))
    winners = jnp.where(room[1] > room[0], rivals[1], rivals[0])
    return materialize(jnp.where(rng.uniform("at ends", (n,)) < _AT_ENDS, ends, winners))
