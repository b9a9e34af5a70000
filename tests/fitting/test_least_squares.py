import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpso
from jaxpso import Real
from jaxpso.fitting.report import rounded
from tests.fitting.models import BEST, BOX, FORMS, LEAST, NOISE, T, Y, by_scipy, decay, in_jax
from tests.helpers import import_unless_broken

COVARIANCE = 0.02**2 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(T))] * 2))


def fit_of(f, **keywords):
    return jaxpso.least_squares(f, **BOX | keywords)


def in_form(form, f):
    """`f` takes the array module too."""
    return (lambda x: f(x, jnp)) if form == "jax" else jaxpso.from_python(lambda x: f(x, np))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"sigma": 0.1 + T},
        {"sigma": 0.1 + T, "absolute_sigma": True},
        {"sigma": COVARIANCE, "absolute_sigma": True},
    ],
)
def test_the_errors_are_scipys(form, keywords):
    x, covariance = by_scipy(**keywords)
    fit = fit_of(FORMS[form], **keywords)
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(fit.correlation * np.outer(fit.stderr, fit.stderr), fit.covariance)
    assert fit.dof == 27 and fit.is_minimum and not fit.alternatives


@pytest.mark.parametrize("form", FORMS)
def test_a_robust_loss_has_scipys_point_and_hubers_variance(form):
    keywords = {"loss": "soft_l1", "f_scale": 0.01}
    x, covariance = by_scipy(**keywords)
    fit = fit_of(FORMS[form], **keywords)
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    r = decay(T, *x) - Y
    root = np.sqrt(1 + (r / 0.01) ** 2)
    influence, curvature = r / root, root**-3
    hubers = (influence**2).sum() / curvature.mean()
    hubers *= 1 + 3 / 30 * curvature.var() / curvature.mean() ** 2
    scipys = 0.01**2 * (2 * (root - 1)).sum()
    np.testing.assert_allclose(fit.covariance, covariance * hubers / scipys, rtol=1e-4)
    assert fit.dof == 27 and fit.is_minimum and not fit.alternatives


def test_a_straight_line_by_hand(precision):
    t, y = np.array([-1.0, 0, 1]), np.array([1.0, 3, 2])
    fit = fit_of(lambda x: x[0] + x[1] * t - y, lower=-9, upper=9, dim=2)
    np.testing.assert_allclose([*fit.x, fit.fun], [2, 0.5, 1.5], rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, [[0.5, 0], [0, 0.75]], atol=1e-5)
    np.testing.assert_allclose(fit.residuals, [0.5, -1, 0.5], rtol=2e-3)
    assert str(fit).splitlines() == [
        "Fit of 2 parameters to 3 residuals",
        "  parameter  value  std. error",
        "  x[0]        2.00        0.71",
        "  x[1]        0.50        0.87",
        "Sum of squares 1.5, with 1 degree of freedom. 8 of 8 runs reached it.",
    ]


@pytest.mark.parametrize("form", FORMS)
def test_a_space_keeps_its_order_and_its_units(form):
    space = {"rate": Real(1e-3, 1e3, log=True), "height": Real(0, 10), "base": Real(-3, 3)}
    f = in_form(form, lambda p, xp: decay(T, p["height"], p["rate"], p["base"], xp) - Y)
    fit, wanted = jaxpso.least_squares(f, space=space), by_scipy()[1][[1, 0, 2]][:, [1, 0, 2]]
    assert list(fit.x) == list(fit.stderr) == fit.names == ["rate", "height", "base"]
    np.testing.assert_allclose(fit.covariance, wanted, rtol=1e-5)
    np.testing.assert_allclose(list(fit.stderr.values()), np.sqrt(np.diag(wanted)), rtol=1e-5)
    assert fit.as_point(fit.covariance)["rate"]["base"] == fit.covariance[0, 2]
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_nested_points_and_a_pinned_parameter():
    lower, upper = ({"z": [a, b], "a": {"c": 0.5}} for a, b in ((0, 0), (10, 5)))
    fit = fit_of(lambda p: decay(T, *p["z"], p["a"]["c"], jnp) - Y, lower=lower, upper=upper)
    jacobian = jax.jacfwd(in_jax)(np.append(fit.x["z"], 0.5))[:, :2]
    wanted = np.linalg.inv(jacobian.T @ jacobian) * fit.fun / 28
    assert fit.names == ["z[0]", "z[1]", "a.c"] and fit.dof == 28
    np.testing.assert_allclose(fit.stderr["z"], np.sqrt(np.diag(wanted)))
    assert fit.stderr["a"]["c"] == 0 and "0.5       fixed" in str(fit)


def test_a_whole_number_has_no_error():
    space = {"power": jaxpso.Integer(1, 5), "scale": Real(0, 9)}
    fit = jaxpso.least_squares(
        lambda p: p["scale"] * T ** p["power"] - 2 * T**3 - NOISE, space=space
    )
    assert fit.x["power"] == 3 and np.isnan(fit.stderr["power"]) and fit.dof == 28
    np.testing.assert_allclose(fit.stderr["scale"], np.sqrt(fit.fun / 28 / np.sum(T**6)))


@pytest.mark.parametrize("form", FORMS)
def test_a_parameter_on_a_bound(form):
    fit = fit_of(FORMS[form], upper=[1.9, 5, 3], max_evals=300)
    assert fit.on_bound.tolist() == [True, False, False] and fit.is_minimum
    assert np.isnan(fit.stderr).tolist() == [True, False, False]
    assert "1.9  on a bound" in str(fit)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("noise", [0, 1])
def test_a_combination_that_the_data_do_not_determine(form, noise, precision):
    y = Y - (1 - noise) * NOISE
    f = in_form(form, lambda x, xp: decay(T, x[0] * x[3], x[1], x[2], xp) - y)
    fit = fit_of(f, lower=[0, 0, -3, 0, 0], upper=[10, 5, 3, 10, 1], max_evals=400)
    assert fit.undetermined.tolist() == np.isinf(fit.stderr).tolist() == [1, 0, 0, 1, 1]
    assert "The data do not determine x[0], x[3]:" in str(fit) and not fit.alternatives
    assert "the residuals do not change with x[4]" in str(fit)
    if noise:
        wanted = np.sqrt(np.diag(by_scipy()[1]) * 27 / 25)
        np.testing.assert_allclose(fit.stderr[1:3], wanted[1:], rtol=1e-2)


@pytest.mark.parametrize("count", [2, 3])
def test_no_more_data_than_parameters(count):
    fit = fit_of(lambda x: in_jax(x)[::10][:count], max_evals=300)
    assert not np.isfinite(fit.stderr).any()
    assert "no more data than parameters" in str(fit)


def test_an_error_beyond_the_range_is_not_printed():
    fit = fit_of(
        lambda x: x[0] + 1e-4 * x[1] * T - NOISE + np.polyval(np.polyfit(T, NOISE, 1), T),
        lower=-1,
        upper=1,
        dim=2,
        max_evals=200,
    )
    assert 2 < fit.stderr[1] < np.inf and "exceeds its range" in str(fit)


@pytest.mark.parametrize("form", FORMS)
def test_constraints(form):
    limits = {"constraints": in_form(form, lambda x, xp: xp.array([x[1] - 0.7, x[0] - 9]))}
    fit = fit_of(FORMS[form], max_evals=400, **limits)
    assert fit.on_constraint.tolist() == np.isnan(fit.stderr).tolist() == [False, True, False]

    fit = fit_of(
        FORMS[form], max_evals=400, equalities=in_form(form, lambda x, xp: x[0] + x[2] - 2.5)
    )
    across = np.array([[1, 0], [0, 1], [-1, 0]])
    jacobian = jax.jacfwd(in_jax)(fit.x) @ across
    wanted = across @ np.linalg.inv(jacobian.T @ jacobian) @ across.T * fit.fun / 28
    np.testing.assert_allclose(fit.covariance, wanted, rtol=1e-5)
    assert not fit.on_constraint.any()


def test_exchanged_rates_are_reported():
    y = np.exp(-0.5 * T) + np.exp(-3 * T) + NOISE
    fit = fit_of(lambda k: jnp.exp(-k[:, None] * T).sum(0) - y, lower=0, upper=9, dim=2, n_runs=16)
    (other,) = fit.alternatives
    np.testing.assert_allclose(other.x, fit.x[::-1], rtol=1e-5)
    assert sum(each.count for each in fit.optima) == 16
    assert f"Equally good, in {other.count} runs: x[0] = {other.x[0]:.6g}" in str(fit)


def test_it_does_not_stop_at_a_fit_that_has_wasted_a_peak():
    from benchmarks.quality.fits import peaks

    problem = peaks(2, 2)
    for key in range(4):
        assert jaxpso.least_squares(problem, key).fun <= problem.f_opt * (1 + 1e-6)


def test_it_stops_once_the_runs_agree():
    result = fit_of(in_jax).result
    assert (result.status == jaxpso.Status.CONVERGED).all() and result.n_evals.max() < 300
    assert (fit_of(in_jax, max_evals=300).result.n_evals == 300).all()
    assert fit_of(in_jax, x0=BEST).result.n_evals.min() >= 600
    with pytest.warns(UserWarning, match="had not finished"):
        result = fit_of(in_jax, callback=lambda so_far: True).result
    assert (result.status == jaxpso.Status.CALLBACK).all()


def test_failures_are_said():
    with pytest.warns(UserWarning, match="not finite at any point"):
        fit = fit_of(lambda x: in_jax(x) * np.nan, max_evals=40)
    assert np.isnan(fit.stderr).all() and str(fit).startswith("No fit")
    with pytest.warns(UserWarning, match="No feasible point"):
        fit_of(in_jax, constraints=lambda x: 11 - x[0], max_evals=100)


def test_an_error_in_the_last_calls_keeps_the_result():
    calls = iter(range(200))
    with pytest.raises(StopIteration) as caught:
        fit_of(
            jaxpso.from_python(lambda x: (next(calls), decay(T, *x) - Y)[1]),
            n_runs=1,
            max_evals=200,
        )
    np.testing.assert_allclose(caught.value.result.fun, LEAST)


def test_an_adaptive_solver_with_its_default_adjoint():
    diffrax = import_unless_broken("diffrax")

    def with_data(y):
        @jax.jit
        def solved(x):
            steps = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "throw": False}
            term, times = diffrax.ODETerm(lambda t, a, _: -x[1] * a), diffrax.SaveAt(ts=T)
            found = diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, 5, 0.1, x[0], saveat=times, **steps
            )
            return found.ys + x[2] - y

        return fit_of(solved, n_runs=2, max_evals=120)

    fit = with_data(Y)
    np.testing.assert_allclose(fit.covariance, by_scipy()[1], rtol=1e-4)
    assert not fit.result.n_gradients.any()
    np.testing.assert_allclose(with_data(Y + 1).x, fit.x + np.array([0, 0, 1]), rtol=1e-5)


def test_many_data_sets():
    data = np.stack([Y, Y + NOISE[::-1], Y * np.nan])
    fits = jax.jit(jax.vmap(lambda y: fit_of(in_jax, args=(y,), n_runs=2, max_evals=150)))(data)
    for y, fit in zip(data[:2], fits, strict=False):
        x, covariance = by_scipy(y)
        np.testing.assert_allclose(fit.x, x, rtol=1e-6)
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
        assert fit.optima[0].count == 2
    assert fits.stderr.shape == (3, 3) and np.isnan(fits.stderr[2]).all()
    assert str(fits) == "3 fits of 3 parameters\n  without finite residuals: 1"
    with pytest.raises(TypeError, match=r"fit\[i\].optima"):
        _ = fits.optima


def test_the_derivative_by_the_data():
    def rate_and_error(y):
        fit = fit_of(in_jax, args=(y,), n_runs=1, max_evals=150)
        return jnp.stack([fit.x[1], fit.stderr[1]])

    def theirs(y):
        x, covariance = by_scipy(y)
        return np.array([x[1], np.sqrt(covariance[1, 1])])

    change = 1e-4 * np.cos(3 * T)
    wanted = (theirs(Y + change) - theirs(Y - change)) / 2
    np.testing.assert_allclose(jax.jit(jax.jacrev(rate_and_error))(Y) @ change, wanted, rtol=1e-3)


def test_names_stay_text():
    name = "<b>$\\x$\n"
    fit = jaxpso.least_squares(lambda p: p[name] - Y, space={name: Real(0, 3)})
    assert "<td>&lt;b&gt;$" in fit._repr_html_() and len(str(fit).splitlines()) == 4
    left, right = fit.plot(T)
    left.figure.canvas.draw()
    np.testing.assert_array_equal(left.lines[1].get_xydata(), np.c_[T, fit.residuals])
    assert right.get_yticklabels()[0].get_text() == name
    plt.close(left.figure)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.23456, 0.0123, ("1.235", "0.012")),
        (1.23456, 0.0996, ("1.23", "0.10")),
        (-0.0001, 0.5, ("0.00", "0.50")),
        (6181.35, 23.3, ("6181", "23")),
        (123456.0, 2345.0, ("1.235e+05", "2.3e+03")),
        (5.5016e-7, 7.27e-9, ("5.502e-07", "7.3e-09")),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, shown):
    assert rounded(value, error) == shown


def test_mistakes():
    with pytest.raises(TypeError, match="least_squares needs lower= and upper=, or space="):
        jaxpso.least_squares(in_jax)
    with pytest.raises(TypeError, match="max_seconds"):
        fit_of(in_jax, max_second=1)
    with pytest.raises(ValueError, match="made with residuals=True"):
        jaxpso.least_squares(jaxpso.functions.sphere(2))
    with pytest.raises(ValueError, match="noisy residuals"):
        fit_of(in_jax, noisy=True)
    with pytest.raises(TypeError, match="needs JAX code under jit"):
        jax.jit(lambda: fit_of(FORMS["python"]))()
