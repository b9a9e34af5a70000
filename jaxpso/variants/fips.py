"""The fully informed particle swarm."""

import jax.numpy as jnp

from jaxpso.parts import ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.variants.constriction import constriction_factor


class FIPS(Variant):
    """Fully informed: both ring neighbours pull a particle, and its own best does not.

    Mendes, Kennedy and Neves (2004) on the U-Ring, read from third-party code. With
    phi_k ~ U(0, phi / 2) for each neighbour k and coordinate,

        v <- chi (v + sum_k phi_k (p_k - x)).

    The weighted form pulls just as hard, but towards the mean of the p_k weighted by
    phi_k / f(p_k). That is the usual reading of "weighted by fitness"; if a value is negative, ours
    lifts the lower one to 0. It depends on an offset of f. Particles move all at once.

    Args:
        n_particles, phi, vmax, bounds: As in `constriction`.
        weighted: Weight the neighbours by their values, which is wFIPS.
    """

    n_particles: int = options.size(40, least=3)
    phi: float = options.number(4.1, least=4)
    weighted: bool = options.flag(False)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("fly", RULES)

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        phi1, phi2 = (self.phi / 2 * r for r in swarm.rng.pair("r1 r2", swarm.x.shape))
        if self.weighted:
            f = swarm.fp.merit()[:, None]
            f1, f2 = jnp.roll(f, 1), jnp.roll(f, -1)
            floor = jnp.minimum(0, jnp.minimum(f1, f2))
            total = (f1 - floor) + (f2 - floor)
            a1 = jnp.where(total > 0, (f2 - floor) / total, 0.5)  # 1/f1 over 1/f1 + 1/f2
            scale = (phi1 + phi2) / (a1 * phi1 + (1 - a1) * phi2)
            phi1, phi2 = scale * a1 * phi1, scale * (1 - a1) * phi2
        p1, p2 = jnp.roll(swarm.p, 1, axis=0), jnp.roll(swarm.p, -1, axis=0)
        chi = constriction_factor(self.phi)
        v = chi * (swarm.v + phi1 * (p1 - swarm.x) + phi2 * (p2 - swarm.x))
        return swarm.move(problem, v, self.vmax, self.bounds)
