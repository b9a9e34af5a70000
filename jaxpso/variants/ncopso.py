"""NCOPSO: neighbourhood centroid opposition."""

from dataclasses import replace

from jaxpso.parts import (
    ProblemView,
    Swarm,
    Traits,
    Variant,
    is_small,
    opposition,
    options,
    select,
    when,
)
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.options import Coefficient
from jaxpso.parts.topologies import TOPOLOGIES, LinkedSwarm, Topology, link


class NCOPSO(Variant):
    """Neighbourhood centroid opposition. Its best results need the optimum at the origin.

    Zhou, Ding, Peng and Qiang, Acta Electronica Sinica, 2017,
    doi:10.3969/j.issn.0372-2112.2017.11.032. In the first generation, and then with a chance of
    `jump_rate`, the particles try the opposite points 2 k M - x (eq. 8) instead of moving, and keep
    those that are better than x. k scales about the origin, which draws the swarm there.
    With M the mean position of a particle's neighbourhood, and l the best p in it,

        a move:  v <- w v + c1 r1 (p - x) + c2 r2 (l - x),    x <- x + v
        a jump:  x' = 2 k M - x,    k ~ U(0, 1)

    Readings: the paper gives no w, c, guide or bound rule. These are SPSO-2011's constants, with
    the per-coordinate update towards the neighbourhood's best, and one k for each particle.
    We chose them to match the paper's Table 1. Particles move all at once.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        topology: "adaptive_random", "ring" (NCOPSO_Ring) or "von_neumann" (NCOPSO_Square).
        centroid: "neighbourhood", or "swarm" for the paper's COPSO.
        jump_rate: The chance of a jump in each generation; the paper's JR.
        invariant: Scale about the swarm's centroid, so that the origin has no pull.
    """

    n_particles: int = options.size(40, least=2)
    inertia: Coefficient = options.coefficient(0.721)
    c1: Coefficient = options.coefficient(1.193)
    c2: Coefficient = options.coefficient(1.193)
    vmax: float | None = options.speed_limit(None)
    bounds: BoundRule = options.part("bounce", CONFINING)
    topology: Topology = options.part("adaptive_random", TOPOLOGIES)
    centroid: str = options.choice("neighbourhood", "swarm")
    jump_rate: float = options.number(0.3, most=1)
    invariant: bool = options.flag(False)

    @property
    def traits(self) -> Traits:
        return Traits(branching=True)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> LinkedSwarm:
        return link(swarm, self.topology)

    def generation(self, swarm: LinkedSwarm, problem: ProblemView) -> LinkedSwarm:
        swarm, box, rng = swarm.relink(self.topology), problem.box, swarm.rng
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.p[swarm.informant])  # eq. 1
        x, v = swarm.stepped(problem, v, self.vmax, self.bounds)  # eq. 2

        jump = (rng.generation == 1) | (rng.uniform("jump") < self.jump_rate)
        oppose = opposition.invariant_centroid if self.invariant else opposition.centroid
        links = swarm.links if self.centroid == "neighbourhood" else None
        x = when(jump, lambda _: oppose(swarm.x, links, box, rng), x, cheap=is_small(x))  # eq. 6-8
        tried = swarm.visit(problem, x, inside=True)
        x, fx = select(jump & ~(tried.fx < swarm.fx), (swarm.x, swarm.fx), (tried.x, tried.fx))
        return replace(tried, x=x, fx=fx, v=select(jump, swarm.v, v))
