import jax
import numpy as np
import pytest

from jaxpso.functions import large
from jaxpso.functions.large_scale import BASES, COUPLINGS

DIM = 110
RAMP = np.linspace(0, 1, DIM)


def osz(z):
    h, (a, b) = np.log(abs(z)), np.where(z > 0, [[10], [7.9]], [[5.5], [3.1]])
    return np.sign(z) * np.exp(h + 0.049 * (np.sin(a * h) + np.sin(b * h)))


def rastrigin(z):
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum()


def ackley(z):
    return (
        20 + np.e - 20 * np.exp(-0.2 * (z**2).mean() ** 0.5) - np.exp(np.cos(2 * np.pi * z).mean())
    )


FORMULAS = {
    "elliptic": lambda z: (1e6**RAMP * osz(z) ** 2).sum(),
    "powers": lambda z: (abs(z) ** (2 + 4 * RAMP)).sum(),
    "schwefel": lambda z: (z.cumsum() ** 2).sum(),
    "rosenbrock": lambda z: (100 * ((z[:-1] + 1) ** 2 - (z[1:] + 1)) ** 2 + z[:-1] ** 2).sum(),
    "rastrigin": lambda z: rastrigin(10 ** (RAMP / 2) * osz(z)),
    "ackley": ackley,
}


@pytest.mark.parametrize("base", BASES)
def test_a_base_is_its_formula_about_a_moved_optimum(base):
    problem, z = large(base, "none", DIM), np.random.default_rng(1).normal(size=DIM)
    f = jax.jit(problem.__call__)
    np.testing.assert_allclose(f(problem.x_opt + z), FORMULAS[base](z), rtol=1e-11)
    assert f(problem.x_opt) == 0 and problem.x_opt.std() > 2
    assert (large(base, "none", DIM, seed=1).x_opt != problem.x_opt).all()


@pytest.mark.parametrize(("coupling", "partners"), [*zip(COUPLINGS, (1, 25, 45, DIM), strict=True)])
def test_the_hessian_shows_the_coupling(coupling, partners):
    problem = large("powers", coupling, 100 if coupling in ("groups", "overlap") else DIM)
    hessian = np.asarray(jax.jit(jax.hessian(problem.__call__))(problem.x_opt + 0.5))
    assert (hessian != 0).sum(axis=1).max() == partners
    assert np.linalg.matrix_rank(hessian) == problem.dim and problem(problem.x_opt) == 0


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="coupling"):
        large("powers", "some", 100)
    with pytest.raises(ValueError, match=r"dim.*25"):
        large("powers", "full", 10)
