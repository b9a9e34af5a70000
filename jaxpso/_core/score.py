"""How points are compared: the one place that knows about NaN and constraints."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._util.kernels import inverse, materialize, places
from jaxpso._util.trees import pytree_dataclass

# Up to this size, comparing all pairs is faster than XLA's sort.
ALL_PAIRS_LIMIT = 128


@pytree_dataclass
class Score:
    """The merit of an array of points. `a < b` means that a is strictly better than b.

    The smaller constraint violation wins, and then the smaller value. A point that gave NaN or
    +inf, or was not evaluated, holds +inf in both and so ranks worst. With several objectives, f is
    the first, and `parts.pareto` compares by all.
    """

    f: Array
    violation: Array | None  # None when the problem has no constraints
    objectives: Array | None = None  # on a last axis, if there are several

    @classmethod
    def of(cls, f: Array, violation: Array | None, valid: Array | bool) -> "Score":
        valid = valid & (f < jnp.inf)
        if violation is not None:
            violation = jnp.where(valid & (violation < jnp.inf), violation, jnp.inf)
        return cls(f=jnp.where(valid, f, jnp.inf), violation=violation)

    @classmethod
    def of_outputs(cls, outputs: Array, violation: Array | None, valid: Array | bool) -> "Score":
        """From a row for each point. Of several objectives, all must be finite."""
        if outputs.shape[-1] == 1:
            return cls.of(outputs[..., 0], violation, valid)
        valid = valid & jnp.isfinite(outputs).all(axis=-1)
        objectives = materialize(jnp.where(valid[..., None], outputs, jnp.inf))
        return replace(cls.of(outputs[..., 0], violation, valid), objectives=objectives)

    @property
    def vector(self) -> Array:
        """The objectives on a last axis, even if there is only one."""
        return self.f[..., None] if self.objectives is None else self.objectives

    @property
    def is_sound(self) -> Array:
        """Whether the points are feasible, and have values."""
        return self.feasible & (self.f < jnp.inf)

    def __getitem__(self, index: Any) -> "Score":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __lt__(self, other: "Score") -> Array:
        if self.violation is None or other.violation is None:
            return self.f < other.f
        tied = self.violation == other.violation
        return jnp.where(tied, self.f < other.f, self.violation < other.violation)

    @property
    def feasible(self) -> Array:
        return jnp.ones(self.f.shape, bool) if self.violation is None else self.violation == 0

    def level(self, start: "Score") -> Array:
        """What a descent from `start` should lower: f if it is feasible, or else the violation."""
        if self.violation is None:
            return self.f
        return jnp.where(start.feasible, self.f, self.violation)

    def worst(self) -> "Score":
        """A score of the same shape that is better than no other."""
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), self)

    def argmin(self) -> Array:
        """The index of the best along the last axis; the first, among equals."""
        if self.violation is None:
            return lax.argmin(self.f, self.f.ndim - 1, jnp.int32)
        least = self.violation == self.violation.min(axis=-1, keepdims=True)
        f = jnp.where(least, jnp.minimum(self.f, jnp.finfo(self.f.dtype).max), jnp.inf)
        return lax.argmin(f, f.ndim - 1, jnp.int32)

    def argmax(self) -> Array:
        """The index of the worst in a vector of scores; the last, among equals."""
        backwards = jax.tree.map(lambda leaf: -jnp.flip(leaf, 0), self)
        return len(self.f) - 1 - backwards.argmin()

    def rank(self) -> Array:
        """Each point's place in a vector of scores, 0 for the best. Ties go to the lower index."""
        if len(self.f) > ALL_PAIRS_LIMIT:
            return jnp.argsort(self.argsort()).astype(jnp.int32)
        return places(self.f, self.violation)

    def argsort(self) -> Array:
        """The indices of a vector of scores, from the best to the worst."""
        if len(self.f) > ALL_PAIRS_LIMIT:
            return jnp.lexsort(jax.tree.leaves((self.f, self.violation))).astype(jnp.int32)
        return materialize(inverse(self.rank()))

    def merit(self) -> Array:
        """One finite number for each score of a vector, for rules that do arithmetic on values.

        It is f where that is finite and feasible. An infeasible point gets the worst such value
        plus its violation (Deb's rule), and a failed one the worst of all those.
        """

        def highest(values: Array, among: Array) -> Array:
            return jnp.where(among.any(), values.max(where=among, initial=-jnp.inf), 0)

        known = jnp.isfinite(self.f)
        merit = self.f
        if self.violation is not None:
            known &= jnp.isfinite(self.violation)
            floor = highest(self.f, known & self.feasible)
            merit = jnp.where(self.feasible, self.f, floor + self.violation)
        return jnp.where(known, merit, highest(merit, known))
