"""Heterogeneous comprehensive learning PSO."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, exemplars, options, select, state
from jaxpso.parts.bounds import RULES, BoundRule


@state
class HCLPSOState(Swarm):
    exemplar: Array  # E: coordinates copied from personal bests, and frozen until the next draw
    failures: Array


class HCLPSO(Variant):
    """Comprehensive learning in two groups: one explores alone, and one also follows g.

    Lynn and Suganthan (2015), following their code. The first 3/8 of the particles learn only from
    each other, and the rest from everyone:

        explorers:   v <- w v + c r (E - x)
        exploiters:  v <- w v + c1 r1 (E - x) + c2 r2 (g - x)

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        c: The explorers' pull.
        gap: A particle draws a new E once it has failed more often than this in a row.
    """

    n_particles: int = options.size(40, least=4)
    inertia: Coefficient = options.coefficient((0.99, 0.2))
    c: Coefficient = options.coefficient((3.0, 1.5))
    c1: Coefficient = options.coefficient((2.5, 0.5))
    c2: Coefficient = options.coefficient((0.5, 2.5))
    gap: int = options.count(5)
    vmax: float | None = options.speed_limit(0.2)
    bounds: BoundRule = options.part("fly", RULES)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> HCLPSOState:
        failures = jnp.full(self.n_particles, self.gap + 1, jnp.int32)  # all are due at once
        return swarm.extend(HCLPSOState, exemplar=swarm.p, failures=failures)

    def generation(self, swarm: HCLPSOState, problem: ProblemView) -> HCLPSOState:
        rng, n, due = swarm.rng, self.n_particles, swarm.failures > self.gap
        k, pc = round(0.375 * n), exemplars.learning_chances(n, 0.0, 0.25, 10)
        e = exemplars.tournament(rng, swarm.fp, pc, problem.dim)
        e = e.at[:k].set(exemplars.tournament(rng.fold(0), swarm.fp[:k], pc[:k], problem.dim))
        exemplar = select(due, exemplars.guide(swarm.p, e), swarm.exemplar)

        explores = (jnp.arange(n) < k)[:, None]
        c1 = jnp.where(explores, swarm.now(self.c), swarm.now(self.c1))
        c2 = jnp.where(explores, 0, swarm.now(self.c2))
        v = replace(swarm, p=exemplar).velocity(self.inertia, c1, c2, guide=swarm.g)
        moved = swarm.move(problem, v, self.vmax, self.bounds)
        failures = jnp.where(moved.fp < swarm.fp, 0, jnp.where(due, 0, swarm.failures) + 1)
        return replace(moved, exemplar=exemplar, failures=failures)
