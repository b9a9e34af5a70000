"""Gaps, masks, images and several data sets in a fit, and errors that do not depend on the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxpso

RANDOM = np.random.default_rng(0)
DATA = {"warm": 2 + RANDOM.normal(0, 0.01, 6), "cold": 2 + RANDOM.normal(0, 0.5, 9)}
SIGMA = np.r_[np.full(6, 0.01), np.full(9, 0.5)]
JOINED = np.r_[DATA["warm"], DATA["cold"]]
BOX = {"lower": [0], "upper": [10]}
X = np.linspace(0, 8, 15)
LINE = 1.5 * X + 2 + RANDOM.normal(0, 0.02, 15)
IS_GAP = np.isin(np.arange(15), [3, 4, 11])


def by_name(p):
    return {name: p[0] - values for name, values in DATA.items()}


def line(x, slope, level):
    return slope * x + level


@pytest.mark.parametrize(
    "keywords",
    [
        {"sigma": SIGMA},
        {"sigma": np.diag(SIGMA**2)},
        {"sigma": {"cold": SIGMA[6:], "warm": 0.01}},
    ],
    ids=["vector", "covariance", "dict"],
)
@pytest.mark.parametrize("f", [by_name, jaxpso.from_python(by_name)], ids=["jax", "python"])
def test_sigma_follows_the_data_sets_as_they_were_written(f, keywords):
    fit = jaxpso.least_squares(f, **BOX, **keywords)
    mean = np.average(JOINED, weights=SIGMA**-2)
    np.testing.assert_allclose(fit.x, mean, rtol=1e-8)
    np.testing.assert_allclose(fit.residuals, (mean - JOINED) / SIGMA, atol=1e-5)


def test_data_sets_in_a_tuple_have_a_sigma_each():
    f = jaxpso.from_python(lambda p: tuple(by_name(p).values()))
    fit = jaxpso.least_squares(f, **BOX, sigma=(0.01, 0.5))
    np.testing.assert_allclose(fit.x, np.average(JOINED, weights=SIGMA**-2), rtol=1e-8)


def test_a_batched_function_keeps_that_order():
    def batched(p):
        return {name: p - values for name, values in DATA.items()}

    problem = jaxpso.Problem(batched, **BOX, residuals=True, sigma=SIGMA, batched=True)
    result = jaxpso.run("pso", problem, 0, 1, max_evals=40)
    np.testing.assert_allclose(result.fun, (((result.x - JOINED) / SIGMA) ** 2).sum())


def test_a_sigma_of_another_structure_is_refused():
    with pytest.raises(ValueError, match=r"sigma has the structure.*'hot'"):
        jaxpso.least_squares(by_name, **BOX, sigma={"hot": 1, "cold": 1})
    with pytest.raises(ValueError, match=r"sigma\['warm'\] has shape \(9,\)"):
        jaxpso.least_squares(by_name, **BOX, sigma={"warm": SIGMA[6:], "cold": 1})
    with pytest.raises(TypeError, match="Search takes sigma as one array"):
        jaxpso.Search("pso", 0, **BOX, residuals=True, sigma={"warm": 1, "cold": 1})


@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python], ids=["jax", "python"])
def test_gaps_are_named_and_an_infinite_sigma_leaves_them_out(wrap):
    y = np.where(IS_GAP, np.nan, JOINED)
    f = wrap(lambda p: p[0] - y)
    with pytest.raises(ValueError, match=r"3 of 15 are NaN, at the indices 3, 4, 11\. .*inf"):
        jaxpso.least_squares(f, **BOX, max_evals=10)

    fit = jaxpso.least_squares(f, **BOX, sigma=np.where(IS_GAP, np.inf, 1))
    kept = JOINED[~IS_GAP]
    assert fit.dof == 11
    np.testing.assert_allclose(fit.x, kept.mean(), rtol=1e-8)
    np.testing.assert_allclose(fit.stderr, kept.std(ddof=1) / np.sqrt(12), rtol=1e-6)


@pytest.mark.parametrize("masked", ["ydata", "sigma"])
@pytest.mark.parametrize("nan_policy", [None, "omit"])
def test_curve_fit_leaves_out_what_is_masked(masked, nan_policy):
    arrays = {"ydata": LINE + 20 * IS_GAP, "sigma": 1 + X}
    arrays[masked] = np.ma.array(arrays[masked], mask=IS_GAP)
    found = jaxpso.curve_fit(line, X, **arrays, bounds=(0, 10), nan_policy=nan_policy)
    expected = optimize.curve_fit(line, X[~IS_GAP], LINE[~IS_GAP], sigma=1 + X[~IS_GAP])
    for ours, scipys in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, scipys, rtol=1e-5)


def test_curve_fit_refuses_masked_xdata():
    with pytest.raises(ValueError, match="xdata has masked entries"):
        jaxpso.curve_fit(line, np.ma.array(X, mask=IS_GAP), LINE, bounds=(0, 10))


@pytest.mark.parametrize("shape", [(5, 3), (4, 4)])
def test_an_image_has_a_sigma_for_each_pixel(shape):
    random = np.random.default_rng(1)
    rows, sigma = np.indices(shape)[0], random.uniform(1, 2, shape)
    image = line(rows, 2, 3) + random.normal(0, 0.1, shape)
    expected = np.polyfit(rows.ravel(), image.ravel(), 1, w=1 / sigma.ravel())
    popt, _ = jaxpso.curve_fit(line, rows, image, sigma=sigma, bounds=(0, 10))
    f = jaxpso.from_python(lambda p: line(rows, *p) - image)
    fit = jaxpso.least_squares(f, lower=[0, 0], upper=10, sigma=sigma)
    np.testing.assert_allclose([popt, fit.x], [expected, expected], rtol=1e-6)


def test_maxfev_is_a_ceiling_on_all_calls():
    def calls(**keywords):
        seen = []
        model = lambda x, slope, level: seen.append(slope) or line(x, slope, level)  # noqa: E731
        popt, _ = jaxpso.curve_fit(model, X, LINE, bounds=(0, 10), **keywords)
        np.testing.assert_allclose(popt, np.polyfit(X, LINE, 1), rtol=1e-6)
        return len(seen)

    assert calls(maxfev=10**6) == calls() > 100 >= calls(maxfev=100)
    with pytest.raises(RuntimeError, match="maxfev allows too few calls"):
        calls(maxfev=20)


def test_a_narrow_line_keeps_its_errors_in_generous_bounds():
    def peak(f, height, centre, width):
        return height / (1 + ((f - centre) / width) ** 2)

    offsets = np.linspace(-3000, 3000, 41)
    y = peak(offsets, 1, 410, 350) + np.random.default_rng(0).normal(0, 0.02, 41)
    expected = optimize.curve_fit(peak, offsets, y, [1, 400, 300])[1]
    bounds, start = ([0, 7e9, 0], [10, 8e9, 1e6]), [1, 7.25e9 + 300, 300]
    _, found = jaxpso.curve_fit(peak, 7.25e9 + offsets, y, start, bounds=bounds)
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=1e-3)


def test_an_error_exceeds_only_a_range_that_has_bounds():
    f = jaxpso.from_python(lambda p: p[0] - JOINED)
    assert "exceeds its range" not in str(jaxpso.least_squares(f, x0=[2.0], scale=1e-3))
    middle = JOINED.mean()
    narrow = jaxpso.least_squares(f, lower=[middle - 1e-3], upper=middle + 1e-3)
    assert "exceeds its range" in str(narrow)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_errors_match_the_scatter_of_many_fits(loss):
    random, x = np.random.default_rng(0), np.linspace(-1, 1, 40)
    noise = 0.3 * random.normal(size=(400, 40)) * np.where(random.random((400, 40)) < 0.1, 50, 1)

    def fit(y):
        keywords = {"lower": [-20, -20], "upper": 20, "x0": [0, 0], "max_evals": 150, "loss": loss}
        return jaxpso.least_squares(lambda p: p[0] + p[1] * x - y, 0, 1, **keywords)

    fits = jax.jit(jax.vmap(fit))(jnp.asarray(1 + 2 * x + noise))
    np.testing.assert_allclose(np.median(fits.stderr, axis=0), np.std(fits.x, axis=0), rtol=0.15)


def test_the_checkpoint_of_a_finished_fit_is_only_read(tmp_path):
    f = jaxpso.from_python(lambda p: line(X, *p) - LINE)
    first, again = (
        jaxpso.least_squares(f, lower=[0, 0], upper=10, checkpoint=tmp_path) for _ in range(2)
    )
    assert (first.result.n_evals < 2000).all()
    np.testing.assert_array_equal(again.result.n_evals, first.result.n_evals)
    np.testing.assert_array_equal(again.result.status, first.result.status)


TABLE = pd.DataFrame(
    {"x": X, "y": LINE, "site": "north", "day": pd.date_range("2026-01-01", periods=15)},
    index=np.arange(15)[::-1],
)
DAY = np.timedelta64(1, "D")
STEP = X[1]
AS_GIVEN = {
    "column in JAX": (TABLE.x, lambda x: jnp.abs(x)),
    "table in JAX": (TABLE, lambda table: jnp.abs(table["x"]) + 0 * jnp.abs(table.x)),
    "table": (TABLE, lambda table: table.eval("x")),
    "column of dates": (TABLE.day, lambda day: (day - day.min()).dt.days * STEP),
    "array of dates": (TABLE.day.to_numpy(), lambda day: (day - day[0]) / DAY * STEP),
    "list of dates": (list(TABLE.day.dt.date), lambda day: [(a - day[0]).days * STEP for a in day]),
}


@pytest.mark.parametrize("kind", AS_GIVEN)
def test_columns_and_dates_reach_the_model_also_with_gaps(kind):
    xdata, as_numbers = AS_GIVEN[kind]

    def model(data, slope, level):
        x = as_numbers(data)
        return line(np.array(x) if isinstance(x, list) else x, slope, level)

    ydata = TABLE.y.mask(IS_GAP)
    found = jaxpso.curve_fit(model, xdata, ydata, bounds=(0, 9), nan_policy="omit", n_runs=2)
    expected = optimize.curve_fit(line, X[~IS_GAP], LINE[~IS_GAP])
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_jax_function_takes_columns_in_args():
    fit = jaxpso.least_squares(lambda p, x, y: p[0] * x + 2 - y, args=(TABLE.x, TABLE.y), **BOX)
    assert fit.x[0] == pytest.approx(X @ (LINE - 2) / (X @ X))


def test_columns_whose_rows_are_in_different_orders_are_refused():
    with pytest.raises(ValueError, match="same index in different orders"):
        jaxpso.curve_fit(line, TABLE.x, TABLE.y.sort_index(), bounds=(0, 9))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, a, b: (a + b) * x + 2, "The data do not determine x[0], x[1]"),
        (lambda x, a, b: a * x + np.round(b), "the residuals do not change with x[1]"),
        (
            lambda x, a, b: a * x + b + np.random.default_rng().normal(0, 0.1, 15),
            "different values",
        ),
    ],
)
def test_a_message_blames_the_data_only_when_they_are_the_cause(model, message):
    with pytest.warns(optimize.OptimizeWarning) as caught:
        *_, ier = jaxpso.curve_fit(model, X, LINE, bounds=(0, 9), n_runs=2, full_output=True)
    (said,) = (str(each.message) for each in caught)
    assert message in said and ("The data" in said) == ("The data" in message)
    assert ier == (5 if message == "different values" else 1)


def test_a_fit_that_runs_out_of_time_is_not_found():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jaxpso.curve_fit(line, X, LINE, bounds=(0, 9), max_seconds=0)
