"""Descents on the real coordinates of a mixed space, which wait longer while they gain nothing."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods import sqp
from jaxpso.methods.annealing.moves import encoding_of
from jaxpso.parts import Box, Derivatives, Evaluation, ProblemView, Score, Swarm, select, state

_REACH = 0.1  # of a first step, in box widths
_WAIT = 4  # in gradients
_LATE = 3  # further waits for the first, after an opening
_LONGER = 4  # the wait grows by this factor
_LONGEST = 2**20  # evaluations


@state
class Descents:
    descent: sqp.Descent
    before: Score  # where the last one began
    after: Score  # and where it ended
    ended: Array  # in evaluations
    wait: Array  # from then on
    first_values: Array  # of the first swarm


class Reals(NamedTuple):
    problem: ProblemView
    coordinates: np.ndarray
    derivatives: Derivatives
    units: sqp.Units

    @classmethod
    def of(cls, problem: ProblemView, derivatives: Derivatives | None) -> Self | None:
        """None if there are no real coordinates, or if `derivatives` is None for no descents."""
        if derivatives is None or not (reals := encoding_of(problem).reals):
            return None
        coordinates = np.array(reals)
        box = Box(*(wall[coordinates] for wall in problem.box))
        width = box.width
        if problem.encoding is None:  # whole numbers are among them
            width = sqp.Units.of(problem).width
        return cls(problem, coordinates, derivatives, sqp.Units(box, width))

    def first(self, swarm: Swarm, is_late: bool) -> Descents:
        x, ledger = swarm.g, swarm.ledger
        return Descents(
            descent=sqp.Descent.idle(x[self.coordinates], self.problem.constrained, len(x)),
            before=ledger.fg.worst(),
            after=ledger.fg.worst(),
            ended=ledger.n_evals + is_late * _LATE * self._least_wait,
            wait=jnp.int32(self._least_wait),
            first_values=swarm.fx.f,
        )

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
        is_blind = descent.is_blind(descents.first_values)
        has_paid = (score < descents.before) & ~is_blind
        wait = jnp.where(has_paid, self._least_wait, _longer(descents.wait))
        descent = replace(descent, active=descent.active & ~is_blind)
        wait = jnp.where(descent.active, descents.wait, wait)
        return replace(descents, descent=descent, after=score, ended=swarm.n_evals, wait=wait)

    def are_flat(self, swarm: Any) -> Array:
        """Whether a point of the batch has other reals than a known one, but the same value."""
        x, f = swarm.x[:, None, self.coordinates], swarm.fx.f[:, None]
        known = jnp.vstack([swarm.p, swarm.current])[:, self.coordinates]
        is_equal = (f == jnp.append(swarm.fp.f, swarm.score.f)) & (f < jnp.inf)
        return (is_equal & (jnp.abs(self.units.measure(x - known)) > 1e-3).any(axis=2)).any()

    def planned(self, descents: Descents, swarm: Any, pauses: Array, is_flat: Any) -> Descents:
        """Begin one if it is due."""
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
