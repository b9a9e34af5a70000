"""Fitness-distance-ratio PSO."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule


class FDR(Variant):
    """A third pull, in each coordinate, towards a personal best that is both near and good.

    Peram, Veeramachaneni and Mohan (2003), read from third-party code. n_d is p_jd for the j that
    maximises (f(p_i) - f(p_j)) / |p_jd - p_id|, and

        v <- w v + c1 r1 (p - x) + c2 r2 (g - x) + c3 r3 (n - x).

    A generation takes time in proportion to N^2 D. Particles move all at once.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        c3: The pull towards n.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient((0.9, 0.4))
    c1: Coefficient = options.coefficient(1.0)
    c2: Coefficient = options.coefficient(1.0)
    c3: Coefficient = options.coefficient(2.0)
    vmax: float | None = options.speed_limit(0.2)
    bounds: BoundRule = options.part("fly", RULES)

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)
        r3 = swarm.rng.uniform("r3", v.shape)
        v += swarm.now(self.c3) * r3 * (_near_and_good(swarm.p, swarm.fp.merit()) - swarm.x)
        return swarm.move(problem, v, self.vmax, self.bounds)


def _near_and_good(p: Array, f: Array) -> Array:
    """n, found one j at a time so that no N x N x D array exists."""

    def consider(j: Array, best: Array) -> Array:
        # The ratio and its point are one complex array, so that one kernel updates both in place.
        distance = jnp.abs(p[j] - p)
        ratio = jnp.where(distance > 0, (f - f[j])[:, None] / distance, 0)
        candidate = lax.complex(ratio, jnp.broadcast_to(p[j], p.shape))
        return jnp.where(ratio > best.real, candidate, best)

    return lax.fori_loop(0, len(p), consider, lax.complex(jnp.zeros_like(p), p)).imag
