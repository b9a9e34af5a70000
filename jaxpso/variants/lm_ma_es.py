"""LM-MA-ES, which stretches its Gaussian along a few directions that it learns."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import Box, state
from jaxpso.parts.kernels import inner, product
from jaxpso.parts.strategies import WIDEST, Strategy, path, recombination, usual_size

# A further one would learn 4^16 times more slowly than the first, and weigh 650 times less.
_MOST_DIRECTIONS = 16


@state
class LowRankGaussian:
    mean: Array
    sigma: Array
    directions: Array  # M, a row for each
    sigma_path: Array
    age: Array

    @classmethod
    def at(cls, mean: Array, sigma: Any) -> Self:
        count = min(usual_size(len(mean)), _MOST_DIRECTIONS)
        return cls(
            mean=mean,
            sigma=jnp.asarray(sigma, mean.dtype),
            directions=jnp.zeros((count, len(mean)), mean.dtype),
            sigma_path=jnp.zeros_like(mean),
            age=jnp.zeros((), jnp.int32),
        )

    def shape(self, z: Array) -> Array:
        """y = z, and then y <- (1 - a_j) y + a_j <M_j, y> M_j for each j in turn.

        Those k passes come to y = prod(1 - a) (z + t M), where t solves a triangular system.
        """
        m, (k, dim) = self.directions, self.directions.shape
        a = jnp.asarray(1 / (1.5 ** np.arange(k) * max(dim, 2 * usual_size(dim))), z.dtype)
        a = jnp.where(jnp.arange(k) < self.age, a, 0)
        gain = a / (1 - a)
        t, power = inner(z, m) * gain, jnp.triu(inner(m, m), 1) * gain
        for _ in range((k - 1).bit_length()):  # 1 / (I - N) = (I + N) (I + N^2) (I + N^4) ...
            t, power = t + product(t, power), product(power, power)
        return jnp.prod(1 - a) * (z + product(t, m))

    def learn(self, z: Array, rank: Array, box: Box) -> Self:
        (n, dim), k = z.shape, len(self.directions)
        weights, mass = recombination(rank, z.dtype)
        c_s = min(2 * n / dim, 1)
        b = jnp.asarray(c_s / 2 / 4.0 ** np.arange(k), z.dtype)
        white = product(weights, z)
        sigma_path = path(self.sigma_path, c_s, mass, white)
        sigma = self.sigma * jnp.exp(jnp.minimum(c_s / 2 * ((sigma_path**2).mean() - 1), 1))
        return replace(
            self,
            mean=box.clip(self.mean + self.sigma * box.width * self.shape(white[None])[0]),
            sigma=jnp.minimum(sigma, WIDEST * box.span),
            directions=path(self.directions, b[:, None], mass, white),
            sigma_path=sigma_path,
            age=self.age + 1,
        )


class LMMAES(Strategy):
    """Limited-memory matrix adaptation: for a large D with coupled, badly scaled coordinates.

    Loshchilov, Glasmachers and Beyer (2019). It stretches a Gaussian along 4 + 3 ln D evolution
    paths, each four times as long as the last. We keep 16 at most, as no budget lets a later one
    matter. The paper's rates need D above twice the sample size, and at a smaller D they are those
    of that limit. It does not restart.

    Args:
        n_particles: The points in a generation. None is 4 + 3 ln D.
        sigma: The first deviation, in box widths. None is 0.3, or the problem's `scale`.
    """

    name = "lm_ma_es"

    def distribution(self, mean: Array, sigma: Any) -> LowRankGaussian:
        return LowRankGaussian.at(mean, sigma)
