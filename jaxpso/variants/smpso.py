"""The speed-constrained multi-objective swarm."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import (
    Archive,
    Coefficient,
    ProblemView,
    Swarm,
    Traits,
    Variant,
    options,
    pareto,
    select,
    state,
)
from jaxpso.parts.genetic import polynomial_mutation
from jaxpso.parts.kernels import lookup, materialize

_MUTATED = 6  # one particle in so many


@state
class SMPSOState(Swarm):
    leaders: Archive


class SMPSO(Variant):
    """SMPSO: a swarm for several objectives. Beware: it favours the centre of the box.

    Nebro, Durillo, García-Nieto, Coello, Luna and Alba (2009). Each particle follows the less
    crowded of two leaders g, which are non-dominated points. With scalars r1, r2 in [0, 1] and
    c1, c2 in [1.5, 2.5],

        v <- chi (w v + c1 r1 (p - x) + c2 r2 (g - x)),    x <- x + v.

    chi is 1 if phi = c1 + c2 <= 4, and else 2 / (2 - phi - sqrt(phi^2 - 4 phi)), which is negative.
    At a wall a coordinate stops, and its v changes sign. Every sixth particle mutates. x replaces p
    unless p dominates it.

    A step of the full speed from a wall lands exactly on the centre. That solves ZDT4, whose
    optimum lies there; with that moved, it fails. Check a result in a box with another centre.

    Args:
        n_particles: The size of the swarm, and the most leaders.
        w: The inertia.
        vmax: The limit of v, in box widths.
        mutation_index: The eta of the polynomial mutation.
    """

    n_particles: int = options.size(100)
    w: Coefficient = options.coefficient(0.1)
    vmax: float = options.positive(0.5)
    mutation_index: float = options.number(20.0)

    @property
    def traits(self) -> Traits:
        return Traits(several_objectives=True)

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> SMPSOState:
        leaders = Archive.empty(len(swarm.x), swarm.g, problem.n_objectives)
        return swarm.extend(SMPSOState, leaders=_offered(leaders, swarm))

    def generation(self, swarm: SMPSOState, problem: ProblemView) -> SMPSOState:
        rng, (n, dim), box = swarm.rng, swarm.x.shape, problem.box
        r1, r2 = rng.uniform("r1 r2", (2, n, 1))
        c1, c2 = 1.5 + rng.uniform("c1 c2", (2, n, 1))
        phi = c1 + c2
        chi = materialize(jnp.where(phi > 4, 2 / (2 - phi - jnp.sqrt(phi**2 - 4 * phi)), 1))
        pulls = c1 * r1 * (swarm.p - swarm.x) + c2 * r2 * (_guides(swarm) - swarm.x)
        limit = jnp.asarray(self.vmax, float) * box.width
        v = materialize(jnp.clip(chi * (swarm.now(self.w) * swarm.v + pulls), -limit, limit))
        x = box.clip(swarm.x + v)
        v = jnp.where(x == swarm.x + v, v, -v)
        x = x.at[::_MUTATED].set(
            polynomial_mutation(rng, x[::_MUTATED], box, self.mutation_index, 1 / dim)
        )

        swarm = replace(swarm, v=v).evaluate(problem, x, inside=True)
        stays = pareto.dominates(swarm.fp, swarm.fx)
        p, fp = select(stays, (swarm.p, swarm.fp), (swarm.x, swarm.fx))
        return replace(swarm, p=p, fp=fp, leaders=_offered(swarm.leaders, swarm))


def _offered(leaders: Archive, swarm: Swarm) -> Archive:
    return leaders.offered(swarm.x, swarm.fx.vector, swarm.fx.is_sound, pareto.by_crowding)


def _guides(swarm: SMPSOState) -> Array:
    """Until a point is feasible, all follow the least infeasible one."""
    leaders, live = swarm.leaders, swarm.leaders.live
    crowding, _ = pareto.by_crowding(pareto.normalised(leaders.f, live))(live)
    a, b = leaders.drawn(swarm.rng, "leaders", (2, len(swarm.x)))
    chosen = materialize(jnp.where(lookup(crowding, b) > lookup(crowding, a), b, a))
    return jnp.where(live.any(), lookup(leaders.x, chosen), swarm.g)
