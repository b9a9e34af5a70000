"""The state of `auto`. Stored results and checkpoints hold its fields by name."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.local.levenberg import Restarts
from jaxpso.local.sqp import Descent
from jaxpso.parts import Evidence, Score, Swarm, state
from jaxpso.variants.auto import settled
from jaxpso.variants.auto.audit import Audit, Audited
from jaxpso.variants.auto.multistart import Multistart
from jaxpso.variants.cma_es import Gaussian
from jaxpso.variants.lshade import SuccessHistory

_FEWEST_MEMBERS = 4


@state
class AutoState(Audited, Swarm):
    """p and fp belong to L-SHADE, best first, and v is each particle's last successful step."""

    distribution: Gaussian  # that of CMA-ES
    cma_best: Score  # the best since CMA-ES last restarted
    idle: Array  # generations since that improved
    successes: SuccessHistory
    in_shade: Array  # in the phase of L-SHADE
    phase_start: Array  # in evaluations
    phase_end: Array  # 0 until the phase has begun

    # A result of revision 1 has none of these.
    descent: Descent | Restarts | None = None
    multistart: Multistart | None = None
    audit: Audit | None = None  # for a noisy problem, in place of the other two

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        """The best point, and the feasible points of a generation of the global search."""
        members = self.fx.is_sound
        members &= members.sum() >= min(_FEWEST_MEMBERS, len(self.x))
        if before.descent is not None:
            members &= ~before.descent.active
        if before.audit is not None:
            members &= ~before.audit.due
        rows, best = (self.x, self.fx, members), (self.g, self.ledger.fg, jnp.ones((), bool))
        return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), rows, best)

    def known_points(self) -> list[tuple[Array, Score]]:
        return [(self.p, self.fp), (self.x, self.fx)]

    def has_settled(self, evidence: Evidence) -> Any:
        if self.audit is not None:
            return self.audit.has_settled(evidence)
        has_descended = False
        if isinstance(self.descent, Descent):
            has_descended = self.descent.has_found_minimum(evidence)
        elif self.descent is not None and self.multistart is not None:
            has_ended = ~evidence.xp.asarray(self.descent.is_improving)
            has_descended = has_ended & evidence.is_best(self.multistart.polished.f)
        return settled.has_settled(evidence, has_descended)

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        """CMA-ES goes on from a better point. A descent must not take that for its own success."""

        def where_gained(new: Any, old: Any) -> Any:
            return jax.tree.map(lambda a, b: np.where(has_gained, a.T, b.T).T, new, old)

        mean = where_gained(self.g, self.distribution.mean)
        starts = self.multistart
        return replace(
            Audited.after_extra_points(self, spent, has_gained),
            distribution=replace(self.distribution, mean=mean),
            multistart=starts
            and replace(starts, before=where_gained(self.ledger.fg, starts.before)),
        )

    def with_more_budget(self) -> Self:
        """The L-SHADE phase may come again."""
        phase_end: Any = np.where(self.in_shade, self.phase_end, 0)
        return replace(Audited.with_more_budget(self), phase_end=phase_end)
