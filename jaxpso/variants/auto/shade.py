"""The mutation and the parameter adaptation of L-SHADE (Tanabe and Fukunaga)."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Box, Rng, Swarm, state
from jaxpso.parts.differences import crossover
from jaxpso.parts.kernels import lookup, materialize


def towards_best(swarm: Swarm, box: Box, size: Array, weight: Array, rate: Array) -> Array:
    """Trial points p + F (p_e - p) + F (p_a - p_b), crossed with p, among the first `size`.

    p is sorted, and e is one of the best 15%. Half the time b stands where it was before its last
    step v, which serves as JADE's archive. A coordinate that leaves the box stops halfway to the
    wall.
    """
    rng, p, n = swarm.rng, swarm.p, len(swarm.p)
    counts = jnp.stack([jnp.maximum(2, jnp.round(0.15 * size)), size, size - 1, 2])
    e, a, b, earlier = rng.integers("partners", (4, n), counts[:, None])
    b += b >= a
    difference = lookup(p, a) - lookup(p, b) + earlier[:, None] * lookup(swarm.v, b)
    mutant = p + weight[:, None] * (lookup(p, e) - p + difference)
    mutant = jnp.where(box.clip(mutant) == mutant, mutant, (box.clip(mutant) + p) / 2)
    return jnp.where(crossover(rng, (n, p.shape[1]), rate[:, None]), mutant, p)


@state
class SuccessHistory:
    """The weights F and crossover rates CR that paid off lately (Tanabe and Fukunaga's SHADE)."""

    weight: Array
    rate: Array

    @classmethod
    def blank(cls) -> Self:
        return cls(weight=jnp.full(6, 0.5, float), rate=jnp.full(6, 0.5, float))

    def draw(self, rng: Rng, n: int) -> tuple[Array, Array]:
        """F from a Cauchy distribution cut to (0, 1], and CR from a normal one."""
        slots, angles, levels = rng.uniform("settings", (3, n))
        slot = jnp.minimum(slots * len(self.weight), len(self.weight) - 1).astype(jnp.int32)
        # float32 is ample for these, and several times cheaper.
        angles, levels = angles.astype(jnp.float32), levels.astype(jnp.float32)
        least = lookup(jnp.arctan(-10 * self.weight.astype(jnp.float32)), slot)
        angle = least + (jnp.pi / 2 - least) * angles
        tangent = jnp.sin(angle) / jnp.cos(angle)  # XLA's tan is not vectorised
        weight = jnp.minimum(jnp.abs(lookup(self.weight, slot) + 0.1 * tangent), 1)
        normal = 2**0.5 * lax.erf_inv(2 * levels - 1)
        rate = jnp.clip(lookup(self.rate, slot) + 0.1 * normal, 0, 1)
        return materialize((weight, rate))

    def learn(self, weight: Array, rate: Array, gain: Array) -> Self:
        """Replace the oldest entry by the Lehmer means of the draws, weighted by their gains."""
        share = gain / gain.max()

        def pushed(history: Array, drawn: Array) -> Array:
            mean = jnp.nan_to_num((share * drawn**2).sum() / (share * drawn).sum())
            return jnp.where(gain.max() > 0, jnp.append(history[1:], mean), history)

        return replace(self, weight=pushed(self.weight, weight), rate=pushed(self.rate, rate))
