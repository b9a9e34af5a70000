"""Unified PSO."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.topologies import best_among


class UPSO(Variant):
    """Unified PSO: a blend of the global-best and the ring velocities.

    Parsopoulos and Vrahatis (2004, 2005), with the settings of the CLPSO authors' code:

        v <- n u Vg + (1 - u) Vl,    n ~ N(0, 0.01^2) for each coordinate.

    As n has mean 0, this is close to a strongly damped ring. That ring leaves the particle itself
    out. Particles move all at once.

    Args:
        n_particles, inertia, vmax, bounds: As in `pso`.
        c: The pull of all four terms.
        unification: The weight u of the global-best velocity.
        mutated: False sets n to 1: the plain form.
    """

    n_particles: int = options.size(40, least=3)
    inertia: Coefficient = options.coefficient(0.729)
    c: Coefficient = options.coefficient(1.49445)
    unification: Coefficient = options.coefficient(0.1, least=0)
    mutated: bool = options.flag(True)
    vmax: float | None = options.speed_limit(None)
    bounds: BoundRule = options.part("fly", RULES)

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        index = np.arange(self.n_particles, dtype=np.int32)
        beside = jnp.asarray(np.stack([np.roll(index, 1), np.roll(index, -1)]))
        neighbour = swarm.p[best_among(beside, swarm.fp)]
        v_global = swarm.velocity(self.inertia, self.c, self.c, swarm.g)
        redrawn = replace(swarm, rng=swarm.rng.fold(0))
        v_local = redrawn.velocity(self.inertia, self.c, self.c, neighbour)
        n = 0.01 * swarm.rng.normal("n", swarm.x.shape) if self.mutated else 1
        u = swarm.now(self.unification)
        return swarm.move(problem, n * u * v_global + (1 - u) * v_local, self.vmax, self.bounds)
