"""When the search may move to a worse point, or to an infeasible one.

It sets the share of the worse neighbours that are taken, and the temperature follows from that. So
the scale of f does not matter.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Score, Swarm, select, state

_END = 0.95  # of the budget
_MOST_TAKEN = 0.1
_TAKEN = 0.05  # for each pass over the neighbours that the budget allows, and each coordinate
_GAIN = 0.3  # of the temperature's control
_INFEASIBLE = 0.6  # the share of the generations at an infeasible point
_PENALTY_GAIN = 0.02


@state
class Annealing:
    """Each is 0 until a neighbour has shown its scale."""

    temperature: Array
    penalty: Array  # for each unit of violation

    @classmethod
    def first(cls, dtype: Any) -> Self:
        return cls(temperature=jnp.zeros((), dtype), penalty=jnp.zeros((), dtype))

    def rated(self, score: Score, swarm: Swarm) -> Score:
        """With a penalty in place of a violation, as good points lie on the boundary."""
        if score.violation is None:
            return score
        is_soft = (self.penalty > 0) & (swarm.progress < _END) & (score.violation < jnp.inf)
        soft = Score(f=score.f + self.penalty * score.violation, violation=0 * score.violation)
        return select(is_soft, soft, score)

    def learnt(self, swarm: Any, tried: Array, size: Array) -> tuple[Self, Array]:
        """Also returns whether a worse child may be taken. `size` is the number of neighbours."""
        annealing = self if swarm.fx.violation is None else self._repriced(swarm, tried)
        fx, score = (annealing.rated(each, swarm) for each in (swarm.fx, swarm.score))
        rise = fx.f - score.f
        rises = tried & fx.is_sound & score.is_sound & (rise > 0) & (rise < jnp.inf)
        passes = swarm.ledger.max_evals / size
        share = jnp.minimum(_TAKEN * passes * len(swarm.current) / size, _MOST_TAKEN)
        share *= jnp.maximum(1 - swarm.progress / _END, 0) ** 2

        t, luck = self.temperature, -jnp.log(swarm.rng.uniform("climbs", rise.shape))
        climbs = rises & (rise < t * luck) & (share > 0)  # Metropolis's rule
        t *= jnp.exp(_GAIN * (share - climbs).sum(where=rises))
        t = jnp.where((t > 0) | ~rises.any(), t, share * rise.min(where=rises, initial=jnp.inf))
        return replace(annealing, temperature=t), climbs.any()

    def _repriced(self, swarm: Any, tried: Array) -> Self:
        fx, score = swarm.fx, swarm.score
        crosses = tried & (fx.violation > 0) & (fx.violation < jnp.inf) & score.is_sound
        first = jnp.abs(fx.f - score.f).sum(where=crosses) / fx.violation.sum(where=crosses)
        factor = jnp.exp(_PENALTY_GAIN * (~score.feasible - _INFEASIBLE)).astype(first.dtype)
        # It must not fade while the constraints do not bind.
        factor = jnp.where(score.feasible & ~crosses.any(), 1, factor)
        is_set = (self.penalty > 0) | ~crosses.any()
        return replace(self, penalty=jnp.where(is_set, self.penalty * factor, first))
