"""Descents on the real coordinates of a mixed space, which wait longer while they gain nothing."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.local import sqp
from jaxpso.parts import Box, Derivatives, Evaluation, Ledger, ProblemView, Score, select, state

_REACH = 0.1  # of a first step, in box widths
_WAIT = 4  # in gradients
_LONGER = 4  # the wait grows by this factor
_LONGEST = 2**20  # evaluations


@state
class Descents:
    descent: sqp.Descent
    before: Score  # where the last one began
    after: Score  # and where it ended
    ended: Array  # in evaluations
    wait: Array  # from then on


class Reals(NamedTuple):
    problem: ProblemView
    coordinates: np.ndarray
    derivatives: Derivatives
    units: sqp.Units

    @classmethod
    def of(cls, problem: Any, derivatives: Derivatives | None) -> Self | None:
        if derivatives is None or not problem.encoding.reals:
            return None
        coordinates = np.array(problem.encoding.reals)
        box = Box(*(wall[coordinates] for wall in problem.box))
        return cls(problem, coordinates, derivatives, sqp.Units(box, box.width))

    def first(self, x: Array, ledger: Ledger) -> Descents:
        idle = sqp.Descent.idle(x[self.coordinates], self.problem.constrained, len(x))
        worst = ledger.fg.worst()
        return Descents(idle, worst, worst, ledger.n_evals, jnp.int32(self._least_wait))

    def propose(self, descents: Descents, x: Array, n: int) -> tuple[Array, Array]:
        """Points with the discrete entries of `x`, and which of them to evaluate."""
        descent = descents.descent
        reals, wanted = descent.propose(descent.stencil(self.units), self.units, n)
        return jnp.tile(x, (n, 1)).at[:, self.coordinates].set(reals), wanted

    def learnt(self, descents: Descents, found: Evaluation, swarm: Any) -> Descents:
        names = "output_jacobian", "constraint_jacobian"
        slopes = {k: v[:, self.coordinates] for k in names if (v := getattr(found, k)) is not None}
        descent, score = descents.descent, swarm.score
        leads = ~(swarm.ledger.fg < score)
        stencil = descent.stencil(self.units)
        descent = descent.learn(found._replace(**slopes), stencil, self.units, True, leads)
        has_paid = (score < descents.before) & ~descent.is_blind
        wait = jnp.where(has_paid, self._least_wait, _longer(descents.wait))
        descent = replace(descent, active=descent.active & ~descent.is_blind)
        wait = jnp.where(descent.active, descents.wait, wait)
        return Descents(descent, descents.before, score, swarm.n_evals, wait)

    def planned(self, descents: Descents, swarm: Any, pauses: Array, is_flat: Array) -> Descents:
        """Begin one if it is due. `is_flat` says that a step in a real has changed nothing."""
        wait = jnp.where(is_flat, descents.wait + self._least_wait, descents.wait)
        is_eager = (wait == self._least_wait) & pauses
        is_due = (is_eager | (swarm.n_evals - descents.ended >= wait)) & (swarm.kicks == 0)
        is_due &= (swarm.score < descents.after) | (descents.after < swarm.score)
        is_due &= ~descents.descent.active & (swarm.ledger.left > len(self.coordinates) + 2)
        begun = descents.descent.planned(_REACH, sqp.first_method(self.derivatives))
        begun = begun.begin(swarm.current[self.coordinates])
        both = select(is_due, (begun, swarm.score), (descents.descent, descents.before))
        return replace(descents, descent=both[0], before=both[1], wait=jnp.minimum(wait, _LONGEST))

    @property
    def _least_wait(self) -> int:
        return _WAIT * (len(self.coordinates) + 2)


def _longer(wait: Array) -> Array:
    return jnp.minimum(_LONGER * wait, _LONGEST)
