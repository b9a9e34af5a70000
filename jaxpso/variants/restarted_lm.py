"""The search of `least_squares`: `auto`'s descents of a fit, without its global methods."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.local.levenberg import Restarts
from jaxpso.parts import (
    Derivatives,
    Evidence,
    Ledger,
    ProblemView,
    Swarm,
    Traits,
    Variant,
    scatter,
    select,
    state,
)


@state
class RestartedState(Swarm):
    """p and fp hold the ends of the last descents, the newest first. x is the first swarm."""

    restarts: Restarts

    def has_settled(self, evidence: Evidence) -> Any:
        """Its best value is that of a descent which has ended, and which later ones must rival."""
        is_paused = evidence.xp.asarray(self.restarts.resumes_at) > 0
        return evidence.is_best(self.restarts.rival) & ~is_paused


class RestartedLM(Variant):
    """Levenberg-Marquardt from one start after another. It is quick to compile and to batch.

    Its `n_particles` are only the first points.
    """

    name = "restarted_lm"

    @property
    def traits(self) -> Traits:
        return Traits(gradients=True)

    def first_state(
        self, problem: ProblemView, key: Array, max_evals: Any, x0: Array | None
    ) -> RestartedState:
        def evaluate(ledger: Ledger, x: Array) -> Any:
            given = None if x0 is None else jnp.arange(len(x)) < len(x0)
            return ledger.evaluate(problem, x, given, inside=True)

        swarm = scatter(problem, key, self.n_particles, max_evals, 0.0, x0, evaluate)
        restarts = Restarts.first(swarm.ledger, problem, x0 is not None, not problem.in_python)
        return swarm.extend(RestartedState, restarts=restarts)

    def generation(self, swarm: RestartedState, problem: ProblemView) -> RestartedState:
        derivatives = Derivatives.NONE if problem.in_python else Derivatives.IF_POSSIBLE
        ledger, restarts = swarm.restarts.generation(swarm.ledger, problem, swarm.rng, derivatives)
        ends = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]),
            (restarts.x, restarts.descent.model.score),
            (swarm.p, swarm.fp),
        )
        again: Any = restarts.again(ledger, swarm.rng), *ends
        restarts, p, fp = select(restarts.active, (restarts, swarm.p, swarm.fp), again)
        return replace(swarm, ledger=ledger, restarts=restarts, p=p, fp=fp)
