"""`levenberg`: Levenberg-Marquardt from one start after another. `least_squares` runs it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.methods import gradients
from jaxpso.methods.levenberg.restarts import LARGEST_DIM, Restarts
from jaxpso.methods.sqp import Units
from jaxpso.parts import (
    Derivatives,
    Evidence,
    Ledger,
    ProblemView,
    Swarm,
    Traits,
    options,
    scatter,
    select,
    state,
)
from jaxpso.parts.method import FEWEST_POINTS, Claim, Context, Flag, Method, Turn


@state
class RestartedState(Swarm):
    """p and fp hold the ends of the last descents, the newest first. x is the first swarm."""

    restarts: Restarts

    def has_settled(self, evidence: Evidence) -> Any:
        """Its best value is that of a descent which has ended, and which later ones must rival."""
        is_paused = evidence.xp.asarray(self.restarts.resumes_at) > 0
        return evidence.is_best(self.restarts.rival) & ~is_paused


class LevenbergMarquardt(Method):
    """Levenberg-Marquardt with restarts: for a fit, which is a problem with `residuals=True`.

    With r the residuals and J their Jacobian, a step d solves

        minimise  |r + J d|^2 + damping |d|^2    subject to  x + d in the box

    and to the linearised constraints, if there are any. The damping follows Nielsen's rule. A
    generation is one trial point with its Jacobian, for D + 1 evaluations. When a descent has
    ended, the next begins at the best of some random points, most of which keep coordinates of the
    best fit. It keeps D x D matrices, and takes up to 2,000 coordinates.

    Args:
        n_particles: The number of random points at the start. None is D + 1, and at least 4.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, and "finite" never asks it to.
    """

    name = "levenberg"

    n_particles: int = options.size(None)
    gradient: str | None = options.choice(None, "autodiff", "finite")

    owns_points = True
    counts_stall = False
    requests_alone = True  # its request is for the changes of the residuals, and not for values

    @property
    def traits(self) -> Traits:
        return Traits(gradients=gradients.may_use_autodiff(self.gradient))

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or max(dim + 1, FEWEST_POINTS)

    def check_problem(self, problem: ProblemView) -> None:
        super().check_problem(problem)
        gradients.refuse_noise(self.name, problem)
        if not problem.residuals:
            raise ValueError(
                "levenberg needs the residuals of a fit: let f return them and pass "
                "residuals=True, or use sqp"
            )
        if problem.dim > LARGEST_DIM:
            raise ValueError(
                f"levenberg keeps D x D matrices, so it takes at most {LARGEST_DIM:,} coordinates, "
                f"got {problem.dim:,}; use sqp or auto"
            )

    def first_state(
        self, problem: ProblemView, key: Array, max_evals: Any, x0: Array | None
    ) -> RestartedState:
        def evaluate(ledger: Ledger, x: Array) -> Any:
            given = None if x0 is None else jnp.arange(len(x)) < len(x0)
            return ledger.evaluate(problem, x, given, inside=True)

        swarm = scatter(problem, key, self.swarm_size(problem.dim), max_evals, 0.0, x0, evaluate)
        return self._state(swarm, problem, has_start=x0 is not None)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> RestartedState:
        return self._state(swarm, problem, has_start=False)

    def advance(self, swarm: RestartedState, context: Context) -> RestartedState:
        derivatives = gradients.derivatives_for(self.gradient, context.problem)
        ledger, restarts = swarm.restarts.generation(
            swarm.ledger, context.problem, swarm.rng, derivatives
        )
        ends = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]),
            (restarts.x, restarts.descent.model.score),
            (swarm.p, swarm.fp),
        )
        again: Any = restarts.again(ledger, swarm.rng), *ends
        restarts, p, fp = select(restarts.active, (restarts, swarm.p, swarm.fp), again)
        return replace(swarm, ledger=ledger, restarts=restarts, p=p, fp=fp)

    def begin(self, swarm: RestartedState, context: Context, radius: Any) -> RestartedState:
        restarts = replace(swarm.restarts, resumes_at=jnp.zeros_like(swarm.restarts.resumes_at))
        return replace(swarm, restarts=restarts.again(swarm.ledger, swarm.rng, polishes=True))

    def restart(self, swarm: RestartedState, context: Context) -> RestartedState:
        return replace(swarm, restarts=swarm.restarts.again(swarm.ledger, swarm.rng))

    def adopt(self, swarm: RestartedState, context: Context) -> RestartedState:
        return self.begin(swarm, context, radius=0.0)

    def is_done(self, swarm: RestartedState, context: Context) -> Flag:
        return swarm.restarts.is_just_planned

    def claim(self, swarm: RestartedState, context: Context) -> Claim:
        return Claim(Units.of(context.problem).movable)

    def ends_turn(self, swarm: RestartedState, context: Context, turn: Turn) -> Flag:
        """A turn is one descent, which pauses by itself if it takes long."""
        return self.is_done(swarm, context)

    def _state(self, swarm: Swarm, problem: ProblemView, has_start: bool) -> RestartedState:
        uses_autodiff = gradients.derivatives_for(self.gradient, problem) != Derivatives.NONE
        restarts = Restarts.first(swarm.ledger, problem, has_start, uses_autodiff)
        return swarm.extend(RestartedState, restarts=restarts)
