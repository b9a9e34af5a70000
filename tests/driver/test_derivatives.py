import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.driver import derivatives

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
    monkeypatch.setattr(derivatives, "_DENSE_LIMIT", limit)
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
        problem = jaxpso.Problem(lambda x: t * jnp.sqrt(x[0]), -1, 1, 1)
        result = jaxpso.run(jaxpso.pso(n_particles=1), problem, 0, 8, max_evals=1)
        return result.fun, result

    slope, result = jax.grad(least, has_aux=True)(2.0)
    assert np.isinf(result.best_f).any()
    assert slope == pytest.approx(float(result.fun) / 2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda b: {"constraints": lambda x: x - 1}, "constraints"),
        (lambda b: {"f": jaxpso.from_python(quadratic)}, "from_python"),
        (lambda b: {"f": lambda x, key, b: quadratic(x, b), "noisy": True}, "noisy"),
        (lambda b: {"variant": jaxpso.pso(c1=b[0])}, "variant's options"),
    ],
)
def test_what_is_not_valid_raises(keywords, message):
    with pytest.raises(TypeError, match=f"cannot be differentiated.*{message}"):
        jax.eval_shape(jax.grad(lambda b: solve(b, **keywords(b)).fun), np.ones(2))
