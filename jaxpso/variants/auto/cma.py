"""Sampling from a Gaussian that learns its shape from the best samples.

This is CMA-ES with negative weights (Hansen's method), on a Cholesky factor in
place of an eigendecomposition. Lengths are in box widths, and only ranks are used.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import Box, if_any, select, state, when
from jaxpso.parts.bounds import mirror
from jaxpso.parts.kernels import cholesky, lookup, materialize, product, solve_rows

DENSE_LIMIT = 128  # above this D, only the variances are learnt


class _Rates(NamedTuple):
    """The constants of CMA-ES. The i-th best point has the raw weight log_middle - ln i."""

    log_middle: Any
    good_scale: Any  # which makes the positive weights sum to 1
    bad_scale: Any  # of the negative ones
    c_1: Any
    c_mu: Any
    c_c: Any
    c_s: Any
    mean_gain: Any  # of a step in its path
    sigma_gain: Any
    sigma_speed: Any  # c_s over the damping
    kept: Any  # the share of the old covariance

    @classmethod
    def of(cls, most: int, dim: int) -> Self:
        """For each sample size from 0 to `most`, which spares the program much scalar work."""
        size = np.maximum(np.arange(most + 1), 2)
        parents, middle = size // 2, np.log((size + 1) / 2)
        logs = np.log(np.arange(most + 1).clip(1))
        sums, squares = logs.cumsum(), (logs**2).cumsum()
        good = parents * middle - sums[parents]
        bad = good - (size * middle - sums[size])
        mass = good**2 / (parents * middle**2 - 2 * middle * sums[parents] + squares[parents])

        speed = 1 if dim <= DENSE_LIMIT else (dim + 2) / 3
        c_1 = np.minimum(speed * 2 / ((dim + 1.3) ** 2 + mass), 0.5)
        c_mu = speed * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass)
        c_mu = np.minimum(c_mu, 0.9 - c_1)
        c_c = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        c_s = (mass + 2) / (dim + mass + 5)
        damping = 1 + c_s + 2 * np.maximum(0, np.sqrt((mass - 1).clip(0) / (dim + 1)) - 1)
        # The second limit keeps the covariance positive definite.
        negative = np.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (dim * c_mu))
        return cls(
            log_middle=middle,
            good_scale=1 / good,
            bad_scale=negative / bad,
            c_1=c_1,
            c_mu=c_mu,
            c_c=c_c,
            c_s=c_s,
            mean_gain=np.sqrt(c_c * (2 - c_c) * mass),
            sigma_gain=np.sqrt(c_s * (2 - c_s) * mass),
            sigma_speed=c_s / damping,
            kept=1 - c_1 - c_mu * (1 - negative),
        )


@state
class Gaussian:
    mean: Array
    sigma: Array
    covariance: Array  # (D, D), or its diagonal
    factor: Array
    sigma_path: Array
    mean_path: Array
    age: Array

    @classmethod
    def at(cls, x: Array, sigma: Array | float) -> Self:
        unit = jnp.eye(len(x), dtype=x.dtype) if len(x) <= DENSE_LIMIT else jnp.ones_like(x)
        return cls(
            mean=x,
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
        return product(z, self.factor.T) if self.dense else z * self.factor

    def points(self, y: Array, box: Box) -> Array:
        """Where the steps lead, mirrored in the walls."""
        return mirror(self.mean + self.sigma * box.width * y, box)

    def _taken(self, z: Array, y: Array, rows: Array, box: Box) -> tuple[Array, Array]:
        """z and y with `rows` as the walls bent them, but not much longer than the Gaussian's."""
        aimed = self.mean + self.sigma * box.width * y
        is_outside = (aimed < box.lower) | (aimed > box.upper)
        bent = rows & (is_outside.sum(axis=1, dtype=jnp.int32) > 0)

        def bend() -> tuple[Array, Array]:
            unit = self.sigma * jnp.where(box.width > 0, box.width, 1)
            taken = y + (mirror(aimed, box) - aimed) / unit
            white = solve_rows(self.factor, taken) if self.dense else taken / self.factor
            limit = jnp.maximum(jnp.sqrt(_squares(z)), len(self.mean) ** 0.5 + 2)
            shrink = jnp.minimum(1, limit / jnp.sqrt(_squares(white)))[:, None]
            return select(bent, (shrink * white, shrink * taken), (z, y))

        return if_any(bent.any(), bend, (z, y))

    def learn(
        self, z: Array, y: Array, rank: Array, count: Array, box: Box, refactors: Array | bool
    ) -> Self:
        """Update from the rows whose `rank` is below `count`.

        The covariance changes slowly at a large D, so its factor need not follow every time.
        """
        dim = len(self.mean)
        rates = _Rates(*lookup(jnp.asarray(np.transpose(_Rates.of(len(z), dim)), y.dtype), count))
        c_1, c_mu, c_c, c_s = rates.c_1, rates.c_mu, rates.c_c, rates.c_s
        log_rank = jnp.log(rank.astype(y.dtype) + 1)
        raw = materialize(jnp.where(rank < count, rates.log_middle - log_rank, 0))
        good, bad = jnp.maximum(raw, 0) * rates.good_scale, jnp.minimum(raw, 0) * rates.bad_scale
        # Bent steps all lean one way, so unlearning them would flatten the covariance.
        z, y = self._taken(z, y, raw > 0, box)

        step, white = ((good[:, None] * rows).sum(axis=0) for rows in (y, z))
        sigma_path = (1 - c_s) * self.sigma_path + rates.sigma_gain * white
        expected = dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21.0 * dim**2))
        length = jnp.linalg.norm(sigma_path) / expected
        steady = length**2 < (1.4 + 2 / (dim + 1)) ** 2 * (1 - (1 - c_s) ** (2 * self.age + 2))
        mean_path = (1 - c_c) * self.mean_path + steady * rates.mean_gain * step

        weights = c_mu * (good + bad * dim / _squares(z))
        covariance = rates.kept * self.covariance
        if self.dense:
            covariance += c_1 * jnp.outer(mean_path, mean_path)
            covariance += product(weights * y.T, y)
            factor = when(refactors, lambda _: cholesky(covariance), self.factor)
        else:
            covariance += c_1 * mean_path**2 + (weights[:, None] * y * y).sum(axis=0)
            factor = jnp.sqrt(covariance)
        learnt = replace(
            self,
            mean=box.clip(self.mean + self.sigma * box.width * step),
            sigma=self.sigma * jnp.exp(jnp.minimum(rates.sigma_speed * (length - 1), 1)),
            covariance=covariance,
            factor=factor,
            sigma_path=sigma_path,
            mean_path=mean_path,
            age=self.age + 1,
        )
        # Wider than this, the mirrored samples would be uniform and teach nothing.
        return replace(learnt, sigma=learnt.sigma * jnp.minimum(1, 0.4 / learnt.reach))


def _squares(rows: Array) -> Array:
    return (rows * rows).sum(axis=1)
