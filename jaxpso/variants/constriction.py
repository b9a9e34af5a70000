"""Constriction PSO."""

from typing import Any

from jaxpso.parts import ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.topologies import TOPOLOGIES, LinkedSwarm, Topology, link


def constriction_factor(phi: Any) -> Any:
    """chi, for phi of at least 4."""
    return 2 / (phi - 2 + (phi**2 - 4 * phi) ** 0.5)


class Constriction(Variant):
    """Constriction PSO, with the global best or on a ring.

    Clerc and Kennedy (2002), read from third-party code. With l the neighbourhood's best,

        v <- chi (v + phi/2 r1 (p - x) + phi/2 r2 (l - x)).

    `constriction(topology="ring", n_particles=50, vmax=1)` is the standard of Bratton and Kennedy
    (2007), reconstructed from the SwPSO paper's account. Particles move all at once.

    Args:
        n_particles, vmax, bounds: As in `pso`.
        phi: The sum of both pulls, which sets chi. The default gives chi = 0.7298.
        topology: "star", "ring", "von_neumann" or "adaptive_random".
    """

    n_particles: int = options.size(40)
    phi: float = options.number(4.1, least=4)
    topology: Topology = options.part("star", TOPOLOGIES)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("fly", RULES)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> LinkedSwarm:
        return link(swarm, self.topology)

    def generation(self, swarm: LinkedSwarm, problem: ProblemView) -> LinkedSwarm:
        swarm, chi = swarm.relink(self.topology), constriction_factor(self.phi)
        c = chi * self.phi / 2
        v = swarm.velocity(chi, c, c, guide=swarm.p[swarm.informant])
        return swarm.move(problem, v, self.vmax, self.bounds)
