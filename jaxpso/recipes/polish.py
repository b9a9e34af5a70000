"""Any variant, refined by an optax optimizer."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxpso.local import GRADIENTS, Gradient, refine
from jaxpso.local.first_order import follow, is_optimizer
from jaxpso.parts import ProblemView, Swarm, Traits, Variant, options, rarely
from jaxpso.variants import resolve

if TYPE_CHECKING:
    import optax


def polish(
    variant: Any,
    optimizer: "optax.GradientTransformation",
    *,
    evals: int = 1000,
    every: int | None = None,
    gradient: Any = "autodiff",
) -> Variant:
    """A variant that ends by refining its best point with an optax optimizer.

    Args:
        variant: A variant or its name.
        optimizer: Such as `optax.adam(1e-2)` or `optax.lbfgs()`.
        evals: The evaluations set aside for it, or half the budget if that is less. A step costs
            one for the gradient and one for the value.
        every: Also refine at this interval, in generations. Use it with `patience` or `target`,
            which may stop a run before its end.
        gradient: "autodiff", or "finite" at D evaluations each.
    """
    return Polished(
        variant=variant, optimizer=optimizer, evals=evals, every=every, gradient=gradient
    )


def _optimizer(name: str, value: Any) -> Any:
    if not is_optimizer(value):
        raise TypeError(f"{name} must be an optax one, such as optax.adam(1e-2); got {value!r}")
    return value


class Polished(Variant):
    name = "polish"

    n_particles: int = options.size(None)  # the inner variant's counts
    variant: Variant = options.option("pso", lambda _, value: resolve(value), static=False)
    optimizer: Any = options.option(..., _optimizer, static=True)
    evals: int = options.count(1000)
    every: int | None = options.count(None)
    gradient: Gradient = options.part("autodiff", GRADIENTS)

    @property
    def traits(self) -> Traits:
        return self.variant.traits._replace(
            local_search=True, gradients=True, several_objectives=False, inner_loops=True
        )

    def swarm_size(self, dim: int) -> int:
        return self.variant.swarm_size(dim)

    def least_evals(self, dim: int) -> int:
        return self.variant.least_evals(dim)

    def resized(self, n_particles: int) -> Variant:
        return replace(self, variant=self.variant.resized(n_particles))

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
        return self.variant.first_state(problem, key, max_evals, x0)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Any:
        return self.variant.prepare(swarm, problem)

    def check_problem(self, problem: ProblemView) -> None:
        super().check_problem(problem)
        self.variant.check_problem(problem)

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        budget = swarm.ledger.max_evals
        own = jnp.maximum(budget - jnp.minimum(self.evals, budget // 2), len(swarm.x) + 1)
        early = swarm.n_evals < own
        # Until then the variant sees the smaller budget, so that its schedules end in time.
        limit = jnp.where(early, jnp.minimum(own, budget), budget).astype(jnp.int32)
        swarm = replace(swarm, ledger=replace(swarm.ledger, max_evals=limit))
        swarm = self.variant.generation(swarm, problem)
        ledger = replace(swarm.ledger, max_evals=budget)

        due = early & (swarm.n_evals >= own)
        if self.every is not None:
            due |= swarm.rng.every(self.every)
        search = partial(follow, self.optimizer)
        best = ledger, ledger.g, ledger.fg
        ledger, _, _ = rarely(
            due, lambda start: refine(search, start, problem, self.evals, self.gradient), best
        )
        if swarm.p is not None:
            swarm = swarm.offer(swarm.fp.argmin(), ledger.g, ledger.fg)
        return replace(swarm, ledger=ledger)
