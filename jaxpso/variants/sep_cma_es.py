"""Separable CMA-ES, which learns a variance for each coordinate."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Box, state
from jaxpso.parts.kernels import product
from jaxpso.parts.strategies import WIDEST, Strategy, bends, expected_length, path, recombination


@state
class DiagonalGaussian:
    mean: Array
    sigma: Array
    variances: Array  # C
    sigma_path: Array
    mean_path: Array
    age: Array

    @classmethod
    def at(cls, mean: Array, sigma: Any) -> Self:
        return cls(
            mean=mean,
            sigma=jnp.asarray(sigma, mean.dtype),
            variances=jnp.ones_like(mean),
            sigma_path=jnp.zeros_like(mean),
            mean_path=jnp.zeros_like(mean),
            age=jnp.zeros((), jnp.int32),
        )

    def shape(self, z: Array) -> Array:
        return z * jnp.sqrt(self.variances)

    def learn(self, z: Array, y: Array, rank: Array, box: Box) -> Self:
        dim, (weights, mass) = len(self.mean), recombination(rank, z.dtype)
        c_s, c_c = (mass + 2) / (dim + mass + 3), 4 / (dim + 4)
        damping = 1 + c_s + 2 * max(0, ((mass - 1) / (dim + 1)) ** 0.5 - 1)
        c = 2 / (mass * (dim + 2**0.5) ** 2)
        c += (1 - 1 / mass) * min(1, (2 * mass - 1) / ((dim + 2) ** 2 + mass))
        c = min(c * (dim + 2) / 3, 1)

        z += bends(self, y, box) / jnp.sqrt(self.variances)
        white = product(weights, z)
        step = self.shape(white)
        sigma_path = path(self.sigma_path, c_s, mass, white)
        length = jnp.linalg.norm(sigma_path) / expected_length(dim)
        steady = length**2 < (1.4 + 2 / (dim + 1)) ** 2 * (1 - (1 - c_s) ** (2 * self.age + 2))
        mean_path = path(self.mean_path, c_c, mass, steady * step)
        spread = self.variances * product(weights, z * z)
        variances = (1 - c) * self.variances + c * (mean_path**2 / mass + (1 - 1 / mass) * spread)
        variances = jnp.maximum(variances, jnp.finfo(z.dtype).tiny ** 0.5)
        sigma = self.sigma * jnp.exp(jnp.minimum(c_s / damping * (length - 1), 1))
        return replace(
            self,
            mean=box.clip(self.mean + self.sigma * box.width * step),
            sigma=jnp.minimum(sigma, WIDEST * box.span / jnp.sqrt(variances.mean())),
            variances=variances,
            sigma_path=sigma_path,
            mean_path=mean_path,
            age=self.age + 1,
        )


class SepCMAES(Strategy):
    """Separable CMA-ES: for a large D, with bad scaling along the axes or with noise.

    Ros and Hansen (2008). It draws x = m + sigma sqrt(C) z with a diagonal C, which learns
    (D + 2) / 3 times as fast as a full one. It cannot learn a rotation, and does not restart.

    Args:
        n_particles: The points in a generation. None is 4 + 3 ln D.
        sigma: The first deviation, in box widths. None is 0.3, or the problem's `scale`.
    """

    name = "sep_cma_es"

    def distribution(self, mean: Array, sigma: Any) -> DiagonalGaussian:
        return DiagonalGaussian.at(mean, sigma)
