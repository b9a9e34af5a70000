"""Spread-spectrum radar polyphase code design: problem 7 of CEC 2011."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso.functions._kernels import cos_turns, total


def radar(dim: int, objective: str = "code") -> Problem:
    """The highest autocorrelation sidelobe of a polyphase code. Box 0 to 2 pi.

    The competition's code and its report differ. "code" is max(0.5, phi_1, ..., phi_m), and
    "report" is the largest |phi_l|, which can go below 0.5. It has no `f_opt`, so its errors are
    plain values. An evaluation takes time and memory in proportion to D^2.
    """
    known = {"code": _one_sided, "report": _two_sided}
    return Problem(known[checks.one_of("objective", objective, known)], 0, 2 * math.pi, dim)


def sidelobes(x: Array) -> Array:
    """phi_l = c_l + sum over j > l/2 of cos(P_j - P_|l - j|), with P the partial sums of x."""
    lag, j = np.ogrid[1 : 2 * len(x), 1 : len(x) + 1]
    partial = jnp.concatenate([jnp.zeros(1, x.dtype), jnp.cumsum(x)]) / (2 * math.pi)
    terms = cos_turns(partial[1:] - partial[np.minimum(np.abs(lag - j), len(x))])
    return total(jnp.where(j > lag // 2, terms, 0)) + 0.5 * (lag[:, 0] % 2 == 0)


def _one_sided(x: Array) -> Array:
    return jnp.maximum(sidelobes(x).max(), 0.5)


def _two_sided(x: Array) -> Array:
    return jnp.abs(sidelobes(x)).max()
