"""Sampling from a Gaussian that learns its shape from the best samples.

This is CMA-ES with negative weights (Hansen's tutorial, arXiv:1604.00772), on a Cholesky factor in
place of an eigendecomposition. Lengths are in box widths, and only ranks are used.
"""

from dataclasses import replace
from typing import Self

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._trees import materialize
from jaxpso.problem import Box

DENSE_LIMIT = 128  # above this D, only the variances are learnt
_MARGIN = 0.05  # the share of the box, at each wall, in which `fold` bends


def fold(t: Array, box: Box) -> Array:
    """Map all of space smoothly onto the box, so that an optimum on a wall is a smooth one too."""
    margin = _MARGIN * box.width
    low, high = box.lower - margin, box.upper + margin
    period = 2 * (high - low)
    t = t - period * jnp.round((t - low) * jnp.where(period > 0, 1 / period, 0))
    t = jnp.where(t < low, 2 * low - t, t)
    bend = jnp.where(margin > 0, 0.25 / margin, 0)
    t = jnp.where(t < box.lower + margin, box.lower + (t - low) * bend * (t - low), t)
    return box.clip(
        jnp.where(t > box.upper - margin, box.upper - (high - t) * bend * (high - t), t)
    )


def unfold(x: Array, box: Box) -> Array:
    """A point that `fold` maps to `x`."""
    margin = _MARGIN * box.width
    low = box.lower - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(x - box.lower)
    high = box.upper + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(box.upper - x)
    return jnp.where(x < box.lower + margin, low, jnp.where(x > box.upper - margin, high, x))


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Gaussian:
    mean: Array  # before folding
    sigma: Array
    covariance: Array  # (D, D), or its diagonal
    factor: Array
    sigma_path: Array
    mean_path: Array
    age: Array

    @classmethod
    def at(cls, x: Array, sigma: Array | float, box: Box) -> Self:
        unit = jnp.eye(len(x), dtype=x.dtype) if len(x) <= DENSE_LIMIT else jnp.ones_like(x)
        return cls(
            mean=unfold(x, box),
            sigma=jnp.asarray(sigma, x.dtype),
            covariance=unit,
            factor=unit,
            sigma_path=jnp.zeros_like(x),
            mean_path=jnp.zeros_like(x),
            age=jnp.zeros((), jnp.int32),
        )

    @property
    def dense(self) -> bool:
        return self.covariance.ndim == 2

    @property
    def reach(self) -> Array:
        """The largest standard deviation of a coordinate; NaN if the covariance broke down."""
        squares = self.factor**2
        return self.sigma * jnp.sqrt((squares.sum(axis=1) if self.dense else squares).max())

    def shape(self, z: Array) -> Array:
        """Turn rows of standard normal numbers into steps y."""
        return jnp.matmul(z, self.factor.T, precision="highest") if self.dense else z * self.factor

    def points(self, y: Array, box: Box) -> Array:
        return fold(self.mean + self.sigma * box.width * y, box)

    def learn(self, z: Array, y: Array, rank: Array, count: Array, box: Box) -> Self:
        """Update from the rows whose `rank` is below `count`."""
        dim, size = len(self.mean), count.astype(y.dtype)
        raw = jnp.where(rank < count, jnp.log((size + 1) / (2 * (rank.astype(y.dtype) + 1))), 0)
        good, bad = jnp.maximum(raw, 0), jnp.minimum(raw, 0)
        good, bad = good / good.sum(), bad / -bad.sum()
        mass = 1 / (good @ good)

        speed = 1 if self.dense else (dim + 2) / 3
        c_1 = jnp.minimum(speed * 2 / ((dim + 1.3) ** 2 + mass), 0.5)
        c_mu = jnp.minimum(
            speed * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass), 0.9 - c_1
        )
        c_c = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        c_s = (mass + 2) / (dim + mass + 5)
        damping = 1 + c_s + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1)

        step, white = (jnp.matmul(good, rows, precision="highest") for rows in (y, z))
        sigma_path = (1 - c_s) * self.sigma_path + jnp.sqrt(c_s * (2 - c_s) * mass) * white
        length = jnp.linalg.norm(sigma_path) / (
            dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21.0 * dim**2))
        )
        steady = length < (1.4 + 2 / (dim + 1)) * jnp.sqrt(1 - (1 - c_s) ** (2 * self.age + 2))
        mean_path = (1 - c_c) * self.mean_path + steady * jnp.sqrt(c_c * (2 - c_c) * mass) * step

        # The second limit keeps the covariance positive definite.
        bad *= jnp.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (dim * c_mu))
        weights = materialize(c_mu * (good + bad * dim / (z * z).sum(axis=1)))
        covariance = (1 - c_1 - c_mu * (1 + bad.sum())) * self.covariance
        if self.dense:
            covariance += c_1 * jnp.outer(mean_path, mean_path)
            covariance += jnp.matmul(y.T, weights[:, None] * y, precision="highest")
            factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
        else:
            covariance += c_1 * mean_path**2 + jnp.matmul(weights, y * y, precision="highest")
            factor = jnp.sqrt(covariance)
        learnt = replace(
            self,
            mean=self.mean + self.sigma * box.width * step,
            sigma=self.sigma * jnp.exp(jnp.minimum(c_s / damping * (length - 1), 1)),
            covariance=covariance,
            factor=factor,
            sigma_path=sigma_path,
            mean_path=mean_path,
            age=self.age + 1,
        )
        # Wider than this, the folded samples would be uniform and teach nothing.
        return replace(learnt, sigma=learnt.sigma * jnp.minimum(1, 0.4 / learnt.reach))
