"""Scalarisations: single objectives whose minima lie on the front."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.methods.fronts.frame import Frame, neighbours
from jaxpso.parts import Archive, Evaluation, Rng, Score, pareto, state
from jaxpso.parts.kernels import lookup

_SLIGHT = 1e-4  # the weight of the other objectives at an end
_SHARPNESS = 20
_CANDIDATES = 16  # for a gap


@state
class Aim:
    """ln(sum of w exp(k s)) / k, where s is by how many units each objective exceeds `origin`.

    For k = 0 that is the weighted sum of s. For a large k it is the largest s, a Tchebycheff
    function, which also reaches the concave parts of a front.
    """

    origin: Array
    unit: Array
    weights: Array
    sharpness: Array

    @classmethod
    def blank(cls, n_objectives: int, dtype: Any) -> Self:
        """A stand-in, until a method has chosen its first aim."""
        return cls.beyond(jnp.zeros(n_objectives, dtype), jnp.ones(n_objectives, dtype))

    @classmethod
    def of_sum(cls, origin: Array, unit: Array, end: Array) -> Self:
        """At the row `end` of `pareto.corners`, or at all objectives alike for -1."""
        rows = np.vstack([np.ones(len(unit)), pareto.corners(len(unit), _SLIGHT)])
        weights = lookup(jnp.asarray(rows, unit.dtype), end + 1)
        return cls(origin=origin, unit=unit, weights=weights / weights.sum(), sharpness=0 * unit[0])

    @classmethod
    def beyond(cls, origin: Array, unit: Array) -> Self:
        """At the part of the front that lies ahead of `origin` in all objectives alike."""
        weights = jnp.full_like(unit, 1 / len(unit))
        sharpness = jnp.full_like(unit[0], _SHARPNESS)
        return cls(origin=origin, unit=unit, weights=weights, sharpness=sharpness)

    def value(self, f: Array) -> Array:
        s, k = (f - self.origin) / self.unit, jnp.where(self.sharpness > 0, self.sharpness, 1)
        softened = jax.nn.logsumexp(k * s + jnp.log(self.weights), axis=-1) / k
        # A descent takes the size of a value for that of its rounding errors.
        size = (self.weights * jnp.abs(self.origin) / self.unit).sum()
        return size + jnp.where(self.sharpness > 0, softened, (self.weights * s).sum(axis=-1))

    def score(self, fx: Score) -> Score:
        return Score.of(self.value(fx.vector), fx.violation, valid=fx.f < jnp.inf)

    def evaluation(self, found: Evaluation) -> Evaluation:
        is_finite = jnp.isfinite(found.outputs).all(axis=1)
        values = jnp.where(is_finite, self.value(found.outputs), jnp.nan)
        if (jacobian := found.output_jacobian) is not None:
            slopes = jax.grad(self.value)(found.outputs[0])
            jacobian = (slopes[:, None] * jacobian).sum(axis=0, keepdims=True)
        return found._replace(outputs=values[:, None], output_jacobian=jacobian)


def in_a_gap(archive: Archive, frame: Frame, rng: Rng) -> tuple[Aim, Array]:
    """An aim between two points, mostly far from all others, and the point between them."""
    f = jnp.where(frame.proper[:, None], frame.shares(archive.f), jnp.inf)
    a = archive.drawn(rng, "gap", (_CANDIDATES,))
    b = neighbours(f, a, rng, "across")
    middles = (lookup(f, a) + lookup(f, b)) / 2
    room = jnp.maximum(f - middles[:, None], 0).max(axis=2).min(axis=1)
    best = lax.argmax(jnp.where(room < jnp.inf, room, -1), 0, jnp.int32)
    ends = jnp.stack([lookup(a, best), lookup(b, best)])
    origin, x = (lookup(each, ends).mean(axis=0) for each in (archive.f, archive.x))
    return Aim.beyond(origin, frame.unit), x
