import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import abs, cos, exp, pi, prod, sin, sqrt, sum
from scipy.optimize import rosen

from jaxpso import functions
from jaxpso.functions import _kernels
from jaxpso.functions._kernels import cos_turns
from jaxpso.functions.classic import CLASSIC

D = 7
INDEX = np.arange(1, D + 1)


def rastrigin(x):
    return sum(x**2 - 10 * cos(2 * pi * x) + 10)


FORMULAS = {
    "sphere": lambda x: x @ x,
    "rosenbrock": rosen,
    "schwefel_2_22": lambda x: sum(abs(x)) + prod(abs(x)),
    "different_powers": lambda x: sum(abs(x) ** (INDEX + 1)),
    "rastrigin": rastrigin,
    "ackley": lambda x: (
        20 + np.e - 20 * exp(-0.2 * sqrt(x @ x / D)) - exp(sum(cos(2 * pi * x)) / D)
    ),
    "griewank": lambda x: x @ x / 4000 - prod(cos(x / sqrt(INDEX))) + 1,
    "alpine": lambda x: sum(abs(x * sin(x) + 0.1 * x)),
    "salomon": lambda x: 1 - cos(2 * pi * sqrt(x @ x)) + 0.1 * sqrt(x @ x),
    "schwefel": lambda x: 418.9828872724338 * D - sum(x * sin(sqrt(abs(x)))),
    "normalized_schwefel": lambda x: 418.9828872724338 - sum(x * sin(sqrt(abs(x)))) / D,
    "step": lambda x: sum(np.floor(x + 0.5) ** 2),
    "noncontinuous_rastrigin": lambda x: rastrigin(np.where(abs(x) < 0.5, x, np.round(2 * x) / 2)),
    "weierstrass": lambda x: sum(
        [0.5**k * (cos(2 * pi * 3**k * (x + 0.5)) - cos(pi * 3**k)) for k in range(21)]
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_against_numpy(name):
    problem = getattr(functions, name)(D)
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (50, D))
    expected = [FORMULAS[name](x) for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(points), expected, rtol=1e-11)


@pytest.mark.parametrize("name", [name for name in CLASSIC if not CLASSIC[name](D).noisy])
def test_the_optimum_is_where_it_is_said_to_be(name):
    plain = CLASSIC[name](D)
    for problem in (plain, functions.shifted(functions.rotated(plain, 1), 2)):
        value, gradient = jax.jit(jax.value_and_grad(problem))(problem.x_opt)
        assert value == pytest.approx(problem.f_opt, abs=1e-11)
        assert np.isfinite(gradient).all()
        assert problem.box.contains(problem.x_opt)


@given(st.floats(-1e6, 1e6))
def test_cosine_kernel(x):
    assert cos_turns(np.float64(x)) == pytest.approx(cos(2 * pi * (x - round(x))), abs=1.5e-15)


def test_a_shift_moves_the_function_up_to_a_quarter_of_the_box():
    problem = functions.shifted(functions.rastrigin(500), 0)
    assert 2.4 < abs(problem.x_opt).max() <= 2.56
    assert problem(np.ones(500)) == pytest.approx(rastrigin(1 - np.asarray(problem.x_opt)))


def test_a_rotation_keeps_lengths_and_couples_the_coordinates():
    x = np.linspace(-3, 4, D)
    assert functions.rotated(functions.sphere(D), 0)(x) == pytest.approx(x @ x)
    hessian = jax.jit(jax.hessian(functions.rotated(functions.rastrigin(D), 0)))(x)
    assert abs(hessian[0, 1:]).min() > 0.1


def test_sine_and_logarithm_kernels():
    x = np.random.default_rng(0).uniform(-50, 50, 10_000)
    np.testing.assert_allclose(_kernels.sin(x), sin(x), atol=2e-14, rtol=0)
    for positive in (10 ** (6 * x), 1 + x / 60):
        np.testing.assert_allclose(jax.jit(_kernels.log)(positive), np.log(positive), rtol=1e-15)


def test_halves_round_away_from_zero():
    assert functions.noncontinuous_rastrigin(2)([1.25, -1.25]) == pytest.approx(2 * (2.25 + 20))


def test_quartic_adds_uniform_noise_from_the_key():
    values = jax.vmap(lambda key: functions.quartic(2)([1, -1], key))(np.arange(500))
    np.testing.assert_allclose([values.min(), values.mean(), values.max()], [3, 3.5, 4], atol=0.04)


def test_cf1():
    problem = functions.cf1(D)
    (centres,) = problem.args
    np.testing.assert_allclose(jax.vmap(problem)(centres), 100 * np.arange(10), atol=1e-12)
    x = np.linspace(-4, 4, D)
    q = ((x - centres) ** 2).sum(axis=1)
    a = exp(-q / (2 * D))
    a = np.where(a == a.max(), a, a * (1 - a.max() ** 10))
    assert problem(x) == pytest.approx(a @ (80 * q / D + 100 * np.arange(10)) / a.sum(), rel=1e-12)


@pytest.mark.parametrize("method", ["uniform", "salomon", "planes"])
def test_every_rotation_is_proper(method):
    matrix = functions.rotated(functions.sphere(D), 3, method=method).f.args[1]
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(D), atol=1e-14)
    assert np.linalg.det(matrix) == pytest.approx(1)
    assert abs(matrix - np.eye(D)).max() > 0.3


def test_salomons_rotation_is_the_product_of_its_factors():
    angles = jax.random.uniform(jax.random.key(0), (5,), np.float32, -pi / 4, pi / 4).tolist()
    expected = np.eye(4)
    for plane, t in zip([(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)], angles, strict=True):
        factor = np.eye(4)
        factor[np.ix_(plane, plane)] = [[cos(t), sin(t)], [-sin(t), cos(t)]]
        expected = expected @ factor
    matrix = functions.rotated(functions.sphere(4), 0, method="salomon").f.args[1]
    np.testing.assert_allclose(matrix, expected, atol=1e-14)
