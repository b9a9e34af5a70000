"""LM-MA-ES, which stretches its Gaussian along a few directions that it learns."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import Box, state, when
from jaxpso.parts.kernels import inner, product
from jaxpso.parts.strategies import WIDEST, Strategy, bends, path, recombination, usual_size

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
        """y = z, and then y <- (1 - a_j) y + a_j <M_j, y> M_j for each j in turn."""
        a, m = self._rates, self.directions
        return jnp.prod(1 - a) * _stretched(z, m, a / (1 - a), jnp.triu(inner(m, m), 1))

    def unshape(self, y: Array) -> Array:
        """The inverse of `shape`, which undoes each pass, from the last."""
        a, m = self._rates, self.directions
        overlaps = inner(m, m)
        gain = -a / (1 - a + a * jnp.diagonal(overlaps))
        return _stretched(y, m, gain, jnp.tril(overlaps, -1)) / jnp.prod(1 - a)

    @property
    def _rates(self) -> Array:
        k, dim = self.directions.shape
        a = 1 / (1.5 ** np.arange(k) * max(dim, 2 * usual_size(dim)))
        return jnp.where(jnp.arange(k) < self.age, jnp.asarray(a, self.mean.dtype), 0)

    def learn(self, z: Array, y: Array, rank: Array, box: Box) -> Self:
        (n, dim), k = z.shape, len(self.directions)
        weights, mass = recombination(rank, z.dtype)
        c_s = min(2 * n / dim, 1)
        b = jnp.asarray(c_s / 2 / 4.0 ** np.arange(k), z.dtype)
        white, bend = product(weights, z), (weights[:, None] * bends(self, y, box)).sum(axis=0)

        def as_taken(white: Array) -> Array:
            """A wall can turn a long step into a narrow direction, so its length is limited."""
            taken = white + self.unshape(bend[None])[0]
            return taken * jnp.minimum(1, jnp.linalg.norm(white) / jnp.linalg.norm(taken))

        white = when(bend.any(), as_taken, white)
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


def _stretched(z: Array, m: Array, gain: Array, overlaps: Array) -> Array:
    """z <- z + gain_j <M_j, z> M_j for each j, given <M_i, M_j> where i comes before j.

    Those k passes come to z + t M, where t solves a triangular system.
    """
    t, power = inner(z, m) * gain, overlaps * gain
    for _ in range((len(m) - 1).bit_length()):  # 1 / (I - N) = (I + N) (I + N^2) (I + N^4) ...
        t, power = t + product(t, power), product(power, power)
    return z + product(t, m)


class LMMAES(Strategy):
    """Limited-memory matrix adaptation: for a large D with coupled, badly scaled coordinates.

    Loshchilov, Glasmachers and Beyer (2019). It stretches a Gaussian along 4 + 3 ln D evolution
    paths, each four times as long as the last. We keep 16 at most, as no budget lets a later one
    matter. The paper's rates need D above twice the sample size, and at a smaller D they are those
    of that limit. It does not restart, and a larger sample suits a problem with many minima.

    Args:
        n_particles: The points in a generation. None is 4 + 3 ln D.
        sigma: The first deviation, in box widths. None is 0.3, or the problem's `scale`.
    """

    name = "lm_ma_es"

    def distribution(self, mean: Array, sigma: Any) -> LowRankGaussian:
        return LowRankGaussian.at(mean, sigma)
