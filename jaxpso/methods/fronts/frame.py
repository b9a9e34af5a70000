"""The objectives in the units of the front so far, in which their own units and offsets vanish."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import Archive, Rng, Score, pareto
from jaxpso.parts.kernels import lookup, materialize

_STEEPEST = 1e4  # trade-off. A point that gains less for its loss does not widen the ranges
_DIRECTIONS = 1024


def spread(fx: Score) -> Array:
    """How much each objective typically differs among some points."""
    f = jnp.where(fx.vector < jnp.inf, fx.vector, jnp.nan)
    offsets = f - jnp.nanmin(f, axis=0)
    typical = jnp.nanmedian(jnp.where(offsets > 0, offsets, jnp.nan), axis=0)
    return jnp.where(typical < jnp.inf, typical, 1)


class Frame(NamedTuple):
    ideal: Array
    unit: Array
    proper: Array  # the archive's points that set those

    @classmethod
    def of(cls, archive: Archive, fallback: Array) -> Self:
        """`fallback` is the unit of an objective in which the points do not differ."""
        f = pareto.normalised(archive.f, archive.live)
        f = materialize(f + f.sum(axis=1, keepdims=True) / _STEEPEST)
        beats = pareto.covers(f[None], f[:, None]) & ~pareto.covers(f[:, None], f[None])
        proper = archive.live & (pareto.count(beats & archive.live, axis=1) == 0)
        ideal, span = pareto.extent(archive.f, proper)
        return cls(ideal, jnp.where(span > 0, span, fallback), proper)

    def shares(self, f: Array) -> Array:
        return materialize((f - self.ideal) / self.unit)

    def gain(self, before: Array, after: Array) -> Array:
        """An estimate of the hypervolume that one set of points has beyond another, as a share."""
        m = len(self.unit)
        rays = np.abs(np.random.RandomState(0).normal(size=(m, _DIRECTIONS)))
        if m == 2:
            angles = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS * np.pi / 2
            rays = np.stack([np.cos(angles), np.sin(angles)])
        steps = (np.linalg.norm(rays, axis=0) / rays).astype(self.unit.dtype)

        def volumes(f: Array) -> Array:
            sides = jnp.maximum(pareto.REFERENCE - self.shares(f), 0)
            limits = (side[:, None] * step for side, step in zip(sides.T, steps, strict=True))
            return functools.reduce(jnp.minimum, limits).max(axis=0) ** m

        now = volumes(after)
        return (now - volumes(before)).sum() / now.sum()


def distances(f: Array, rows: Array) -> Array:
    """From each of the rows of `f` to all of them, on a new last axis."""
    return sum(jnp.abs(column - lookup(column, rows)[..., None]) for column in f.T)  # type: ignore[return-value]


def neighbours(f: Array, rows: Array, rng: Rng, name: str) -> Array:
    """For each of the rows, another that is likely to be near it, or itself if there is none."""
    lots = distances(f, rows) * rng.uniform(name, (len(rows), len(f)))
    least, nearest = pareto.nearest(lots, lots > 0)
    return jnp.where(least < jnp.inf, nearest, rows)
