"""ACPSO: accelerated convergence, and the paper's analysis of stability."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, is_small, options, when
from jaxpso.parts.bounds import CONFINING, BoundRule


class ACPSO(Variant):
    """Collapses onto the origin whatever f is, so it solves only problems with the optimum there.

    Ren and Wang, Control and Decision, 2011, article 1001-0920(2011)02-0201-06. With
    s = sin(alpha)^3, which is at most 0.056, each generation takes

        v <- s (w v + c1 r1 (p - x) + c2 r2 (g - x)),    x <- s x + v.

    Readings: one alpha serves the whole swarm in a generation. As printed, eq. 17 counts only when
    g gets worse, which cannot happen; this counts generations without a better g, and starts again
    after each mutation. The worst position of eq. 18 is the worst current one.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        operator: The function of alpha in s: "sin", "tan" or "cos".
        min_angle, max_angle: The range of alpha.
        exponent: The power of the operator in s; the paper's beta.
        mutate_after: Delta, the generations without a better g before a mutation.
        invariant: Contract towards g instead of the origin. The swarm then collapses onto its
            first good point.
    """

    n_particles: int = options.size(50)
    inertia: Coefficient = options.coefficient(0.729)
    c1: Coefficient = options.coefficient(1.454)
    c2: Coefficient = options.coefficient(1.454)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("clip", CONFINING)
    operator: str = options.choice("sin", "tan", "cos")
    min_angle: float = options.number(0.0, most=math.pi / 2)
    max_angle: float = options.number(math.pi / 8, most=math.pi / 2)
    exponent: float = options.number(3.0)
    mutate_after: int = options.count(15)
    invariant: bool = options.flag(False)

    def check(self) -> None:
        angles = self.min_angle, self.max_angle
        if all(isinstance(angle, float) for angle in angles) and angles[0] > angles[1]:
            raise ValueError("min_angle must not exceed max_angle, got {} and {}".format(*angles))

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        alpha = self.min_angle + (self.max_angle - self.min_angle) * swarm.rng.uniform("alpha")
        s = jnp.abs(getattr(jnp, self.operator)(alpha)) ** self.exponent
        v = s * swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)  # eq. 12

        def mutate(_: Array) -> Array:
            worst = swarm.x[swarm.fx.argmax()]
            pull = swarm.now(self.c2) * swarm.rng.uniform("r", v.shape) * (worst - swarm.x)
            return swarm.now(self.inertia) * swarm.v + pull  # eq. 18

        mutates = (swarm.stall > 0) & (swarm.stall % self.mutate_after == 0)  # eq. 17
        v = when(mutates, mutate, v, cheap=is_small(v))
        x = swarm.g + s * (swarm.x - swarm.g) if self.invariant else s * swarm.x
        return replace(swarm, x=x).move(problem, v, self.vmax, self.bounds)  # eq. 13


def spectral_radius(inertia: Any, c1: Any, c2: Any, scale: Any = 1.0) -> Array:
    """The spectral radius of the expected update. Below 1, a particle converges in the mean.

    With phi = (c1 + c2) / 2, the update of (v, x) is the matrix scale [[w, -phi], [w, 1 - phi]]
    of the ACPSO paper's eq. 5. `scale` is ACPSO's s; 1 gives `pso`. Arguments may be arrays.
    The variance may grow even where the mean converges.
    """
    w, phi = jnp.asarray(inertia, float), (jnp.asarray(c1) + jnp.asarray(c2)) / 2
    trace = 1 + w - phi  # the determinant is w
    discriminant = trace**2 - 4 * w
    real = (jnp.abs(trace) + jnp.sqrt(jnp.abs(discriminant))) / 2
    return jnp.abs(scale) * jnp.where(discriminant >= 0, real, jnp.sqrt(jnp.abs(w)))
