"""The binary swarm."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, bounds, options

_INERTIA, _PULL, _SPEED = 0.7298, 1.49618, 0.5  # of the coordinates that are no bits


class BPSO(Variant):
    """Binary PSO: a velocity gives the chance that a bit is set.

    Kennedy and Eberhart (1997). With r1, r2 and r drawn for every bit,

        v <- w v + c1 r1 (p - x) + c2 r2 (g - x),    x <- 1 if r < 1 / (1 + exp(-v)), else 0.

    Readings: a bit is any whole coordinate with two values, and its velocity starts at 0. The paper
    has no other coordinates. Ours move as in `pso`, with w = 0.7298 and c1 = c2 = 1.49618.

    Args:
        n_particles: As in `pso`.
        inertia: The w. The paper has none, which is 1. Below that, a bit on which x, p and g agree
            drifts back to an even chance.
        c1, c2: As in `pso`.
        saturation: The limit of a bit's velocity, which is the paper's Vmax. At 4, a bit flips with
            a chance of 1.8% at least.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient(1.0)
    c1: Coefficient = options.coefficient(2.0)
    c2: Coefficient = options.coefficient(2.0)
    saturation: float = options.positive(4.0)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        is_bit = _bits(problem)
        x = jnp.where(is_bit, problem.rounded(swarm.x), swarm.x)
        return replace(swarm, x=x, p=x, v=jnp.where(is_bit, 0, swarm.v))

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        is_bit, limit = _bits(problem), self.saturation
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=problem.rounded(swarm.g))
        v = jnp.clip(v, -limit, limit)
        is_set = swarm.rng.uniform("r", v.shape) < jax.nn.sigmoid(v)
        bits = jnp.ceil(problem.box.lower) + is_set

        step = swarm.velocity(_INERTIA, _PULL, _PULL, guide=swarm.g)
        x, step = swarm.stepped(problem, step, _SPEED, bounds.reflect)
        swarm = replace(swarm, v=jnp.where(is_bit, v, step))
        return swarm.visit(problem, jnp.where(is_bit, bits, x), inside=True)


def _bits(problem: ProblemView) -> Array:
    if problem.integrality is None:
        return jnp.zeros(problem.dim, bool)
    return (problem.layout.ravel(problem.integrality) != 0) & (problem.box.width == 2)
