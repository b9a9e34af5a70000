import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from jax.experimental.ode import odeint

import jaxpso
from jaxpso.driver.derivatives import kkt

A = np.array([[2.0, 1.0], [1.0, 3.0]])


def quadratic(x, b):
    return x @ A @ x / 2 - b @ x


def solve(b, upper=(5, 5), f=quadratic, variant="pso", **keywords):
    return jaxpso.run(
        variant, f, 0, 2, max_evals=12_000, lower=-5, upper=upper, args=(b,), **keywords
    )


def answer(b, upper):
    result = solve(b, upper)
    return jnp.append(result.x, result.fun)


@pytest.mark.parametrize(("differentiate", "limit"), [(jax.jacrev, 500), (jax.jacfwd, 1)])
def test_against_closed_forms(differentiate, limit, monkeypatch):
    monkeypatch.setattr(kkt, "DENSE_LIMIT", limit)
    jacobian, b = jax.jit(differentiate(answer, argnums=(0, 1))), np.array([3.0, 4.0])
    for upper in ([5.0, 5.0], [1.01, 1.001]):  # the second is near the optimum, but not active
        by_b, by_upper = jacobian(b, np.array(upper))
        np.testing.assert_allclose(by_b, [*np.linalg.inv(A), [-1, -1]], atol=1e-5)
        np.testing.assert_array_equal(by_upper, 0)

    # With x0 held at u = 0.4, x1 = (b1 - u) / 3 = 1.2.
    by_b, by_upper = jacobian(b, np.array([0.4, 5.0]))
    np.testing.assert_allclose(by_b, [[0, 0], [0, 1 / 3], [-0.4, -1.2]], atol=1e-4)
    np.testing.assert_allclose(by_upper, [[1, 0], [-1 / 3, 0], [-1, 0]], atol=1e-4)


def test_closures_integers_and_second_derivatives():
    def least(t):
        def f(x, _):
            return (x[0] - t) ** 2 + (x[1] - t) ** 2 + x[1] ** 2

        return solve(0.0, f=f, integrality=[True, False]).best_f.mean()

    # x = (round(t), t / 2), so the least value is (round(t) - t)^2 + t^2 / 2.
    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(least)))(1.2)
    np.testing.assert_allclose([slope, curvature], [0.4 + 1.2, 3], atol=1e-5)


def test_a_failed_run_does_not_spoil_the_gradient():
    def least(t):
        # NaN to the left of 0, and to the right a plateau, on which every point is a minimum.
        problem = jaxpso.Problem(lambda x: t * jnp.sqrt(jnp.sign(x[0])), -1, 1, 1)
        result = jaxpso.run(jaxpso.pso(n_particles=1), problem, 0, 8, max_evals=1)
        return result.fun, result

    slope, result = jax.grad(least, has_aux=True)(2.0)
    assert np.isinf(result.best_f).any()
    assert slope == pytest.approx(float(result.fun) / 2)


def wavy(x, centre):
    return jnp.sum((x - centre) ** 2) + 0.5 * jnp.sum(1 - jnp.cos(4 * A @ x / 3))


@pytest.mark.parametrize(("variant", "budget", "most_nan"), [("pso", 1200, 63), ("auto", 150, 2)])
def test_short_of_a_minimum_a_derivative_is_nan_and_never_wrong(variant, budget, most_nan):
    def answer(centre):
        box = {"lower": -4, "upper": 4, "dim": 2, "args": (centre,)}
        result = jaxpso.run(variant, wavy, 0, 1, max_evals=budget, **box)
        return jnp.append(result.x, result.fun), result.x

    def at_its_minimum(x, centre):
        x = jax.lax.fori_loop(0, 2000, lambda _, x: x - 0.03 * jax.grad(wavy)(x, centre), x)
        return jnp.vstack([2 * jnp.linalg.inv(jax.hessian(wavy)(x, centre)), 2 * (centre - x)])

    centres = np.random.default_rng(0).normal(size=(64, 2))
    found, x = jax.jit(jax.vmap(jax.jacfwd(answer, has_aux=True)))(centres)
    errors = np.abs(found - jax.vmap(at_its_minimum)(x, centres))
    assert np.nanmax(errors) < 0.03
    assert np.isnan(errors).any(axis=(1, 2)).sum() <= most_nan


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda b: {"f": jaxpso.from_python(quadratic)}, "from_python"),
        (lambda b: {"f": lambda x, key, b: quadratic(x, b), "noisy": True}, "noisy"),
        (lambda b: {"variant": jaxpso.pso(c1=b[0])}, "variant's options"),
    ],
)
def test_what_is_not_valid_raises(keywords, message):
    with pytest.raises(TypeError, match=f"cannot be differentiated.*{message}"):
        jax.eval_shape(jax.grad(lambda b: solve(b, **keywords(b)).fun), np.ones(2))


@jax.custom_vjp
def softened(x):
    return jnp.logaddexp(x, -x)


softened.defvjp(lambda x: (softened(x), x), lambda x, cotangent: (cotangent * jnp.tanh(x),))


@functools.cache
def convex_solve(kind):
    """The point and the value for seven parameters, and their Jacobian by reverse mode."""

    def solve(theta, matrix):
        centre, upper, limit = theta[:3], 1 + theta[3:6] / 4, theta[6]
        bend = softened if kind == "custom_vjp" else lambda x: jnp.logaddexp(x, -x)

        def f(x):
            return jnp.sum((matrix @ (x - centre)) ** 2 + bend(x - centre) + limit * x / 10)

        def constraints(x):
            return jnp.array([x @ x - 1.5 - limit / 4, x[0] + x[1] - 0.8, x[2] - 100])

        more = {"constraints": constraints} if kind == "equality" else {}
        if kind == "equality":
            more["equalities"] = lambda x: x[0] - x[2] + jnp.sin(x[1]) / 3 - limit / 4
        result = jaxpso.run("auto", f, 0, 1, max_evals=1500, lower=-1, upper=upper, **more)
        return (jnp.append(result.x, result.fun),) * 2

    return jax.jit(jax.jacrev(solve, has_aux=True))


@pytest.mark.parametrize("kind", ["equality", "custom_vjp"])
@given(seed=st.integers(0, 10**6))
def test_against_finite_differences_of_the_whole_solve(kind, seed):
    random = np.random.default_rng(seed)
    theta, direction = random.uniform(-2, 2, 7), random.normal(size=7)
    matrix, h = np.eye(3) + random.normal(size=(3, 3)) / 2, 1e-3
    (_, before), (jacobian, here), (_, after) = (
        convex_solve(kind)(theta + step * direction, matrix) for step in (-h, 0, h)
    )
    assume(np.abs(after - 2 * here + before).max() < 1e-4 / 4)  # the active set stays as it is
    np.testing.assert_allclose(jacobian @ direction, (after - before) / (2 * h), 1e-3, 1e-2)


def on_a_line(f, t, n_runs=4, lower=0, upper=20, **keywords):
    box = {"lower": lower, "upper": upper, "dim": 1}
    return jaxpso.run("pso", f, 0, n_runs, max_evals=8000, args=(t,), **box | keywords)


def both_modes(function, t):
    return np.array([jax.jit(mode(function))(t) for mode in (jax.jacrev, jax.jacfwd)])


def test_an_interior_minimum_near_a_wall_is_free(precision):
    def rastrigin(x, t):
        return jnp.sum((x - t) ** 2 - 10 * jnp.cos(2 * jnp.pi * (x - t)))

    slope = jax.jit(jax.grad(lambda t: on_a_line(rastrigin, t).x[0]))
    np.testing.assert_allclose([slope(t) for t in (0.01, 0.8, 1.0, 19.3)], 1, rtol=1e-3)


def test_a_tangent_may_be_a_python_number():
    def point(t):
        return on_a_line(lambda x, t: (x[0] - t**2) ** 2, t).x[0]

    np.testing.assert_allclose(jax.jvp(point, (3.0,), (1.0,)), [9, 6], rtol=1e-6)


def test_a_run_on_a_plateau_is_nan_and_spoils_no_other():
    def points(t):
        def f(x, t):
            return jnp.minimum(jnp.sum((x - t) ** 2), 1.0)

        return jaxpso.run(
            "pso", f, 0, 16, max_evals=12_000, lower=-100, upper=100, dim=2, args=(t,)
        )

    best_f = np.asarray(points(2.0).best_f)
    found, is_on_the_way = best_f < 1e-4, (best_f >= 1e-4) & (best_f < 1)
    assert found.any() and (best_f == 1).any()
    for slopes in both_modes(lambda t: points(t).best_x[:, 0], 2.0):
        is_right = found | (is_on_the_way & ~np.isnan(slopes))
        np.testing.assert_allclose(slopes, np.where(is_right, 1, np.nan))


def by_odeint(rate):
    return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), rate)[1]


@jax.custom_vjp
def by_a_loop(rate):
    """Its adjoint has a while loop, so only forward mode can differentiate that again."""
    return jnp.exp(-rate)


def looping_adjoint(rate, cotangent):
    _, slope = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, -jnp.exp(-c[1])), (0, rate))
    return (cotangent * slope,)


by_a_loop.defvjp(lambda rate: (jnp.exp(-rate), rate), looping_adjoint)


@pytest.mark.parametrize("decay", [by_odeint, by_a_loop])
def test_an_ode_solver_with_its_own_adjoint(decay):
    def f(x, a):
        return (decay(x[0]) - a) ** 2 + a

    def answer(a):
        result = on_a_line(f, a, 1, upper=2)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(0.5), [-2, 1], rtol=1e-4)  # x = -log a


def test_without_second_derivatives_only_the_value_has_one():
    @jax.custom_vjp
    def square(z):
        return z**2

    square.defvjp(
        lambda z: (z**2, z),
        lambda z, g: (g * jax.pure_callback(np.add, z, z, z, vmap_method="broadcast_all"),),
    )

    def answer(t):
        result = on_a_line(lambda x, t: square(x[0] - t) + t**2, t)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(both_modes(answer, 3.0), [[np.nan, 6]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x, t: abs(x[0] - t) + (x[0] - 3.1) ** 2, [np.nan, np.nan]),  # the kink moves
        (lambda x, t: t * abs(x[0] - 3) + (x[0] - 3.1) ** 2 + t**2, [np.nan, 2 * 3.3]),
    ],
)
def test_a_kink_gives_no_wrong_number(f, expected):
    def answer(t):
        result = on_a_line(f, t)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(both_modes(answer, 3.3), [expected] * 2, rtol=1e-6)


def test_a_valley_of_minima_has_a_value_but_no_point():
    def answer(t):
        result = on_a_line(lambda x, t: (x @ x - t) ** 2 + t, t, 8, dim=2, upper=3)
        return jnp.append(result.best_x[:, 0], result.fun)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(answer))(4.0), [np.nan] * 8 + [1], rtol=1e-5)


@pytest.mark.parametrize("limit", [lambda x, t: x[0] + t, lambda x, t: t - x.sum()])
def test_a_point_that_is_infeasible_or_no_optimum_gives_nan(limit):
    def least(t):
        keywords = {"lower": 0, "upper": 9, "dim": 4, "constraints": lambda x: limit(x, t)}
        return jaxpso.run("pso", lambda x: x @ x, 0, 1, max_evals=40, **keywords).fun

    assert np.isnan(both_modes(least, 3.0)).all()


@pytest.mark.parametrize(
    "limits",
    [
        {"equalities": lambda x: x.sum() - 1},
        {
            "equalities": lambda x: jnp.array([1, -2]) * (x.sum() - 1),
            "constraints": lambda x: x - 2,
        },
    ],
    ids=["one", "said twice"],
)
def test_an_equality_holds_also_where_the_free_minimum_meets_it(limits):
    def projection(t):
        def distance(x):
            return (x[0] - t) ** 2 + (x[1] - 0.5) ** 2

        box = {"lower": -3, "upper": 3, "dim": 2, "x0": [0.5, 0.5], "max_evals": 400}
        return jaxpso.run("pso", distance, 0, 1, **box, **limits).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(projection))(0.5), [0.5, -0.5], atol=1e-9)


def test_generous_bounds_do_not_pass_an_unfinished_run():
    def least(t):
        box = {"lower": -1e6, "upper": 1e6, "dim": 1, "x0": [5.0], "args": (t,)}
        return jaxpso.run("pso", lambda x, t: (x[0] - t) ** 2, 0, 1, max_evals=40, **box).fun

    assert np.isnan(jax.grad(least)(2.0))
