"""The data and the models of the tests of fits, for NumPy and for JAX."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxpso

T = np.linspace(0, 5, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(T))
TRUTH = np.array([2.0, 0.8, 0.5])
BOX = {"lower": np.array([0.0, 0.0, -3.0]), "upper": np.array([10.0, 5.0, 3.0])}


def decay(t, a, k, c, xp=np):
    return a * xp.exp(-k * t) + c


Y = decay(T, *TRUTH) + NOISE


def in_jax(x, y=Y):
    return decay(T, *x, jnp) - y


def in_numpy(x, y=Y):
    return decay(T, *x) - y


FORMS = {"jax": in_jax, "python": jaxpso.from_python(in_numpy)}


def by_scipy(y=Y, **keywords):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}
    return scipy.optimize.curve_fit(decay, T, y, TRUTH, **tight | keywords)


BEST = by_scipy()[0]
LEAST = np.sum(in_numpy(BEST) ** 2)
