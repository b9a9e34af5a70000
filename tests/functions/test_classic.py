import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import abs, cos, exp, pi, prod, sin, sqrt, sum
from scipy.optimize import rosen

from jaxpso import functions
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
