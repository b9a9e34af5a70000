"""Dynamic neighbourhood learning PSO."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, exemplars, options, select, state
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.kernels import inverse, lookup
from jaxpso.parts.topologies import shuffle
from jaxpso.variants.clpso import CLPSOState


@state
class DNLPSOState(CLPSOState):
    seat: Array  # each particle's place on the ring


class DNLPSO(Variant):
    """Exemplars from a reshuffled ring, plus a pull towards g. A cleaned reading of the code.

    Nasir et al. (2012). With e(i, d) a random particle within two seats of i, or else i itself,

        v_d <- w v_d + c1 r1 (p[e(i, d), d] - x_d) + c2 r2 (g_d - x_d),

    and a coordinate of v beyond vmax is redrawn below it. The released script has oddities that
    look unintended, such as one failure count for the whole swarm, random c1 and c2, a start on the
    box's corners and no bounds. They are left out, so its published figures need not match.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        gap: The failures in a row after which a particle draws new exemplars.
        regroup_every: The generations between shuffles of the ring.
    """

    n_particles: int = options.size(100, least=2)
    inertia: Coefficient = options.coefficient((0.9, 0.4))
    c1: Coefficient = options.coefficient(1.49445)
    c2: Coefficient = options.coefficient(1.49445)
    vmax: float = options.number(0.5)
    bounds: BoundRule = options.part("redraw", RULES)
    gap: int = options.count(3)
    regroup_every: int = options.count(5)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> DNLPSOState:
        return swarm.extend(
            DNLPSOState,
            exemplars=jnp.zeros(swarm.x.shape, jnp.int32),
            failures=jnp.full(self.n_particles, self.gap, jnp.int32),  # all are due at once
            seat=jnp.arange(self.n_particles, dtype=jnp.int32),
        )

    def generation(self, swarm: DNLPSOState, problem: ProblemView) -> DNLPSOState:
        rng, n, due = swarm.rng, self.n_particles, swarm.failures >= self.gap
        seat = jnp.where(rng.every(self.regroup_every), shuffle(rng, n), swarm.seat)
        own = jnp.arange(n, dtype=jnp.int32)
        chance, u = rng.pair("neighbour", swarm.x.shape)
        drawn = (seat[:, None] + (5 * u).astype(jnp.int32) - 2) % n
        neighbour = lookup(inverse(seat), drawn)
        learns = chance < jnp.linspace(0.45, 0.05, n)[:, None]
        e = select(due, jnp.where(learns, neighbour, own[:, None]), swarm.exemplars)

        learner = replace(swarm, p=exemplars.guide(swarm.p, e))
        v = learner.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)
        limit = self.vmax * problem.box.width
        v = jnp.where(jnp.abs(v) > limit, jnp.sign(v) * limit * rng.uniform("speed", v.shape), v)
        moved = swarm.move(problem, v, None, self.bounds)
        failures = jnp.where(moved.fp < swarm.fp, 0, jnp.where(due, 0, swarm.failures) + 1)
        return replace(moved, exemplars=e, failures=failures, seat=seat)
