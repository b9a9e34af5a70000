"""Self-regulating PSO."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options, state
from jaxpso.parts.bounds import RULES, BoundRule


@state
class SRPSOState(Swarm):
    inertia: Array  # each particle's own w


class SRPSO(Variant):
    """The leader speeds up unguided; the rest slow down, and heed g in half their coordinates.

    Tanweer, Suresh and Sundararajan (2015), read from third-party codes that disagree on the
    settings. The leader is the particle with the best current value. With h_d either 0 or 1,

        leader:  w <- w + eta dw,   v <- w v
        others:  w <- w - dw,       v <- w v + c1 r1 (p - x) + c2 r2 h (g - x)

    Args:
        n_particles, c1, c2, vmax, bounds: As in `pso`.
        first_inertia, last_inertia: The range that steps of dw cover over the budget.
        eta: The leader's rate.
    """

    n_particles: int = options.size(40, least=2)
    first_inertia: float = options.number(1.05)
    last_inertia: float = options.number(0.5)
    eta: float = options.number(1.0)
    c1: Coefficient = options.coefficient(1.49445)
    c2: Coefficient = options.coefficient(1.49445)
    vmax: float | None = options.speed_limit(0.0671)
    bounds: BoundRule = options.part("quarter", RULES)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> SRPSOState:
        inertia = jnp.full((self.n_particles, 1), self.first_inertia, swarm.x.dtype)
        return swarm.extend(SRPSOState, inertia=inertia)

    def generation(self, swarm: SRPSOState, problem: ProblemView) -> SRPSOState:
        leads = (jnp.arange(self.n_particles) == swarm.fx.argmin())[:, None]
        guide = jnp.where(swarm.rng.uniform("h", swarm.x.shape) < 0.5, swarm.g, swarm.x)
        budget = swarm.ledger.max_evals.astype(float)
        share = jnp.minimum(swarm.ledger.left, self.n_particles) / budget
        dw = (self.first_inertia - self.last_inertia) * jnp.nan_to_num(share)
        w = swarm.inertia + jnp.where(leads, self.eta * dw, -dw)
        v = jnp.where(leads, w * swarm.v, swarm.velocity(w, self.c1, self.c2, guide))
        return replace(swarm, inertia=w).move(problem, v, self.vmax, self.bounds)
