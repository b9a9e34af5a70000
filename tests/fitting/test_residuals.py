"""`residuals=True` with `run` and `Search`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso._evaluate import jacobians, residuals
from jaxpso._evaluate.batch import Batch
from tests.fitting.models import BEST, BOX, FORMS, LEAST, TRUTH, T, Y, decay, in_jax, in_numpy
from tests.helpers import compilations

FIT = BOX | {"residuals": True}


def run(f, max_evals=200, n_runs=2, variant="auto", **keywords):
    return jaxpso.run(variant, f, 0, n_runs, max_evals=max_evals, **FIT | keywords)


@pytest.mark.parametrize("variant", ["pso", "swpso", "alsqe"])
def test_other_variants_see_the_sum_of_squares(variant):
    def exact(x):
        return jnp.round(8 * x) - jnp.array([20, 9, -3])

    fitted = run(exact, 600, variant=variant)
    summed = run(lambda x: jnp.sum(exact(x) ** 2), 600, variant=variant, residuals=False)
    np.testing.assert_array_equal(fitted.history.best_f, summed.history.best_f)


@pytest.mark.parametrize(
    ("form", "keywords"),
    [
        *(("jax", {"execution": mode}) for mode in ("apart", "fused", "plain")),
        ("jax", {"n_runs": 20}),
        ("jax", {"variant": jaxpso.auto(gradient="finite")}),
        ("python", {}),
        ("python", {"execution": "plain"}),
    ],
)
def test_auto_needs_few_evaluations(form, keywords):
    result = run(FORMS[form], **keywords)
    assert (result.n_evals == 200).all()
    np.testing.assert_allclose(result.best_f, LEAST, rtol=1e-9)
    np.testing.assert_allclose(result.x, BEST, rtol=1e-6)
    is_exact = form == "jax" and "variant" not in keywords
    assert (result.n_gradients > 0).all() if is_exact else not result.n_gradients.any()


def test_a_python_function_under_jit_and_vmap():
    solve = jax.jit(jax.vmap(lambda y: run(FORMS["python"], args=(y,)).x))
    np.testing.assert_allclose(
        solve(np.stack([Y, Y + 1])), [BEST, BEST + np.array([0, 0, 1])], rtol=1e-6
    )


def test_python_is_called_once_for_each_evaluation_and_only_in_the_box():
    seen = []
    result = run(jaxpso.from_python(lambda x: (seen.append(x), in_numpy(x))[1]), upper=[1.5, 5, 3])
    assert len(seen) == result.n_evals.sum() == 400
    assert (np.array(seen) >= BOX["lower"]).all() and (np.array(seen) <= [1.5, 5, 3]).all()
    assert result.x[0] == 1.5


@pytest.mark.parametrize("form", FORMS)
def test_a_jacobian_costs_an_evaluation_for_each_free_coordinate(form):
    spent = []
    box = {"lower": [0, 0, 0.5], "upper": [10, 5, 0.5], "x0": TRUTH}
    run(FORMS[form], n_runs=1, callback=lambda so_far: spent.append(so_far.n_evals[0]), **box)
    assert spent[:3] == [4, 7, 10]


@given(st.integers(1, 4), st.integers(1, 7), st.integers(0, 99), st.sampled_from([np, jnp]))
def test_the_factor_has_the_inner_products_of_the_jacobian(dim, count, seed, xp):
    rows = np.random.default_rng(seed).normal(size=(dim + 1, count))
    rows[0] *= seed % 2
    factor = np.asarray(residuals.factor(xp.asarray(rows[:-1]), xp.asarray(rows[-1]), xp))
    assert not np.tril(factor, -1).any()
    wanted = rows @ rows.T / (rows[-1] @ rows[-1])
    np.testing.assert_allclose(factor.T @ factor, wanted, atol=1e-12 * np.abs(wanted).max())


def test_the_mode_of_autodiff_follows_the_shape_and_the_function():
    assert jacobians.modes(set(), 100, 3) == ["forward"]
    assert jacobians.modes(set(), 3, 100) == ["reverse", "forward"]
    assert jacobians.modes({"custom_vjp_call"}, 10, 3) == ["reverse"]
    assert jacobians.modes({"custom_vjp_call", "while"}, 10, 3) == []
    assert jacobians.modes({"custom_vjp_call", "while"}, 10, 3, is_required=True) == ["reverse"]


@pytest.mark.parametrize(("gradient", "is_used"), [(None, False), ("autodiff", True)])
def test_a_function_without_forward_mode(gradient, is_used):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, change: (value * change,))
    result = run(lambda x: x[0] * exp(-x[1] * T) + x[2] - Y, variant=jaxpso.auto(gradient=gradient))
    np.testing.assert_allclose(result.fun, LEAST, rtol=1e-9)
    assert result.n_gradients.any() == is_used


def test_a_mended_derivative_rule_is_seen():
    def with_rule(factor):
        exp = jax.custom_jvp(jnp.exp)
        exp.defjvps(lambda change, value, _: factor(value) * change)
        return lambda x: x[0] * exp(-x[1] * T) + x[2] - Y

    start = {"max_evals": 33, "x0": [3, 1, 0], "n_runs": 1}
    assert run(with_rule(jnp.negative), **start).fun > 2 * LEAST
    np.testing.assert_allclose(run(with_rule(jnp.positive), **start).fun, LEAST, rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.where(x[1] < 1, in_jax(x), jnp.nan),
        lambda x: in_jax(x) + jnp.sqrt(0 * x[0]),
        lambda x: in_jax(jax.lax.stop_gradient(x)),
        jaxpso.from_python(lambda x: in_numpy(x) if x[1] < 1 else np.nan),
    ],
    ids=["failed solves", "NaN slopes", "no slopes", "a bare NaN"],
)
def test_failures_do_not_stop_it(f):
    np.testing.assert_allclose(run(f, 400).best_f, LEAST, rtol=1e-8)


def test_a_function_with_few_digits():
    f = jaxpso.from_python(lambda x: np.round(decay(T, *x), 5) - Y)
    np.testing.assert_allclose(run(f, 400).best_f, LEAST, rtol=1e-3)


def test_parameters_of_very_different_sizes(precision):
    units = np.array([1e-12, 1e9, 1])
    box = {end: BOX[end] * units for end in BOX}
    result = run(lambda x: 1e-9 * in_jax(x / units), **box)
    np.testing.assert_allclose(result.x / units, BEST, rtol=1e-3)


def test_a_parameter_far_smaller_than_its_box():
    result = run(lambda x: in_jax(x * np.array([1e7, 1, 1])), 600)
    np.testing.assert_allclose(result.best_f, LEAST, rtol=1e-8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("limit", ["jax", "python"])
def test_a_curved_constraint(form, limit):
    def disc(x):
        return x[0] ** 2 + x[1] ** 2 - 3

    wanted = scipy.optimize.minimize(
        lambda x: np.sum(in_numpy(x) ** 2),
        TRUTH,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: -disc(x)},
        tol=1e-14,
    )
    result = run(FORMS[form], 600, constraints=disc if limit == "jax" else jaxpso.from_python(disc))
    assert not result.violation.any()
    np.testing.assert_allclose(result.best_f, wanted.fun, rtol=1e-6)


@pytest.mark.parametrize(
    "loss", [*residuals.LOSSES, lambda z: jnp.stack([2 * z, 0 * z + 2, 0 * z])]
)
def test_the_losses_are_scipys(loss):
    y = Y + 3 * (np.arange(len(Y)) % 9 == 4)
    theirs = loss if isinstance(loss, str) else lambda z: np.array(loss(z))
    wanted = scipy.optimize.least_squares(
        in_numpy, TRUTH, args=(y,), loss=theirs, f_scale=0.1, ftol=1e-14
    )
    problem = jaxpso.Problem(in_jax, **FIT, args=(y,), loss=loss, f_scale=0.1)
    np.testing.assert_allclose(problem(wanted.x), 2 * wanted.cost, rtol=1e-12)
    np.testing.assert_allclose(
        jaxpso.run("auto", problem, 0, 2, max_evals=900).x, wanted.x, rtol=1e-4
    )


def test_a_bounded_loss_does_not_hide_a_failure():
    problem = jaxpso.Problem(lambda x: x / 0, 1, 2, 2, residuals=True, loss="arctan")
    assert problem(np.ones(2)) == np.inf


def test_batched_and_vectorized_functions_and_containers():
    def rows(x, xp):
        return decay(T, *x.T[..., None], xp) - Y

    forms = [
        (lambda x: rows(x, jnp), {"batched": True}),
        (jaxpso.from_python(lambda x: rows(x, np), vectorized=True), {}),
        (jaxpso.from_python(in_numpy, workers=2), {}),
        (lambda x: {"early": in_jax(x)[:10].reshape(2, 5), "late": [in_jax(x)[10:]]}, {}),
    ]
    for f, keywords in forms:
        np.testing.assert_allclose(run(f, **keywords).fun, LEAST, rtol=1e-9)


def test_only_the_residuals_of_differences_are_kept():
    wanted = np.ones((2, 4), bool)
    batch = Batch.of(np.zeros((2, 4, 3)), wanted, False, 1, differences=np.array([False, True]))
    batch.record(slice(None), np.ones((8, 1000)), 0)
    assert batch.outputs.shape == (8, 1)
    assert list(batch.residuals) == [4, 5, 6, 7]


def test_many_residuals():
    t = np.linspace(0, 5, 50_000)
    y = decay(t, *TRUTH)
    np.testing.assert_allclose(run(lambda x: decay(t, *x, jnp) - y, 120).x, TRUTH, rtol=1e-9)


def test_new_data_compiles_nothing():
    run(in_jax, args=(Y,), sigma=np.ones(len(Y)))
    with compilations() as seen:
        result = run(in_jax, args=(Y + 1,), sigma=np.full(len(Y), 2.0))
    assert not seen
    np.testing.assert_allclose(result.fun, LEAST / 4, rtol=1e-9)


def test_a_search_gives_the_numbers_of_run_and_can_be_saved_at_any_time(tmp_path):
    more = {"sigma": 1 + T, "loss": "huber", "f_scale": 0.01}
    search = jaxpso.Search("auto", 0, max_evals=60, **FIT, **more)
    while not search.done:
        search.tell([in_numpy(x) for x in search.ask()])
        search.save(tmp_path / "search.npz")
        search = jaxpso.Search.load(tmp_path / "search.npz")
    np.testing.assert_array_equal(
        search.result().best_x, run(FORMS["python"], 60, 1, **more).best_x
    )


def test_a_descent_that_the_budget_has_cut_short_goes_on():
    short = run(in_jax, 14, x0=[9, 4, 2])
    longer = run(in_jax, 90, resume=short)
    assert short.fun > 2 * LEAST and (longer.n_gradients > short.n_gradients + 3).all()
    np.testing.assert_allclose(longer.best_f, LEAST, rtol=1e-8)


def test_a_refused_tell_changes_nothing():
    search = jaxpso.Search("auto", 0, max_evals=60, **FIT)
    rows = [in_numpy(x) for x in search.ask()]
    with pytest.raises(ValueError, match=r"as many residuals, but they have \[29, 30\]"):
        search.tell([rows[0][1:], *rows[1:]])
    search.tell([np.nan, *rows[1:]])
    assert search.result().fun == min(np.sum(row**2) for row in rows[1:])


def test_a_checkpoint_loses_no_call_within_a_jacobian(tmp_path):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 23:
            raise OSError("the licence has expired")
        return in_numpy(x)

    keywords = {"checkpoint": tmp_path / "runs", "version": "1", "max_evals": 60}
    with pytest.raises(OSError, match="licence"):
        run(jaxpso.from_python(flaky), **keywords)
    result = run(jaxpso.from_python(flaky), **keywords)
    assert len(calls) == 121
    np.testing.assert_array_equal(result.best_x, run(FORMS["python"], 60).best_x)


def test_a_checkpoint_refuses_another_weighting(tmp_path):
    f, keywords = jaxpso.from_python(np.sum), {"checkpoint": tmp_path / "plain", "max_evals": 20}
    run(f, residuals=False, **keywords)
    with pytest.raises(ValueError, match="residuals was None"):
        run(f, **keywords)
    run(f, 20, checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="residuals loss was linear, but is now cauchy"):
        run(f, 20, checkpoint=tmp_path / "fit", loss="cauchy")


@pytest.mark.parametrize(
    ("f", "keywords", "message"),
    [
        (in_jax, {"residuals": False}, "or pass residuals=True"),
        (in_jax, {"residuals": False, "sigma": 2}, "need residuals=True"),
        (
            in_jax,
            {"sigma": np.ones(7)},
            r"sigma has shape \(7,\), but the residuals have shape \(30,\)",
        ),
        (in_jax, {"sigma": np.ones((2, 30))}, r"sigma has shape \(2, 30\)"),
        (in_jax, {"sigma": [1, 0]}, "sigma must be above 0, but holds 0"),
        (in_jax, {"sigma": [1, np.nan]}, "sigma must be above 0, but holds nan"),
        (in_jax, {"sigma": 2 - np.eye(30)}, "positive definite"),
        (in_jax, {"sigma": [[1, 0.5], [0, 1]]}, "symmetric"),
        (in_jax, {"loss": "hubert"}, "huber"),
        (in_jax, {"loss": lambda z: z}, "its two derivatives"),
        (in_jax, {"f_scale": 0}, "f_scale must be above 0"),
        (lambda x: x * 1j, {}, "the real and the imaginary parts"),
        (lambda x: x[:0], {}, "at least one residual"),
        (lambda x: None, {}, "must return real numbers, got None"),
        (
            jaxpso.from_python(lambda x: Y[: 9 + (x[0] > 5)]),
            {"max_evals": 2000},
            "same residuals at every",
        ),
    ],
)
def test_mistakes(f, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(f, **keywords)
