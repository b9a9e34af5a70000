import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxpso
from tests.fitting.models import BOX, TRUTH, T, Y, by_scipy

BOUNDS = BOX["lower"], BOX["upper"]


def in_numpy(t, a, k, c):
    return a * np.exp(-k * t) + c


def in_jax(t, a, k, c):
    return a * jnp.exp(-k * t) + c


@pytest.mark.parametrize("model", [in_numpy, in_jax])
def test_it_gives_what_scipy_does_in_float64(model, precision):
    weights = {"sigma": 0.1 + T, "absolute_sigma": True}
    found = jaxpso.curve_fit(model, list(T), list(Y), bounds=BOUNDS, **weights)
    for ours, theirs in zip(found, by_scipy(**weights), strict=True):
        assert type(ours) is np.ndarray and ours.dtype == np.float64
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_it_needs_no_guess_where_scipy_does():
    def wave(t, a, frequency):
        return a * np.sin(frequency * t)

    y = wave(T, 2, 11)
    assert abs(scipy.optimize.curve_fit(wave, T, y, bounds=(0, 15))[0][1] - 11) > 1
    np.testing.assert_allclose(jaxpso.curve_fit(wave, T, y, bounds=(0, 15))[0], [2, 11])


def test_scipys_other_arguments():
    y = np.where(np.arange(len(T)) == 4, np.nan, Y)
    keywords = {"nan_policy": "omit", "sigma": np.diag(1 + T), "loss": "cauchy", "f_scale": 0.02}
    tuning = {"method": "trf", "xtol": 1e-9, "maxfev": 300, "full_output": True}
    bounds = scipy.optimize.Bounds(*BOUNDS)
    x, covariance, info, _, flag = jaxpso.curve_fit(
        in_numpy, T, y, TRUTH, bounds=bounds, **keywords, **tuning
    )
    scipys_x, scipys_covariance = by_scipy(y, **keywords)
    np.testing.assert_allclose(x, scipys_x, rtol=1e-4)
    # Under a robust loss only the variance differs. Huber's, by hand for the Cauchy loss:
    r, z = info["fvec"], (info["fvec"] / 0.02) ** 2
    influence, curvature = r / (1 + z), (1 - z) / (1 + z) ** 2
    hubers = (influence**2).sum() * curvature.clip(0).mean() / curvature.mean() ** 2
    hubers *= 1 + 3 / 29 * curvature.var() / curvature.mean() ** 2
    scipys = 0.02**2 * np.log1p(z).sum()
    np.testing.assert_allclose(covariance, scipys_covariance * hubers / scipys, rtol=1e-4)
    assert info["nfev"] <= 300 and (len(r), flag) == (29, 1)


def test_a_model_that_would_trace_is_still_called_in_python():
    kinds = set()

    def line(t, a, b):
        kinds.add(type(a))
        return a * t + b

    np.testing.assert_allclose(jaxpso.curve_fit(line, T, Y, bounds=(-9, 9))[0], np.polyfit(T, Y, 1))
    assert kinds == {np.float64}


def test_under_vmap():
    def fit(y):
        return jaxpso.curve_fit(in_jax, T, y, bounds=BOUNDS, n_runs=2, max_evals=150)

    x, covariance = jax.jit(jax.vmap(fit))(np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(x[1], by_scipy(2 * Y)[0], rtol=1e-6)
    np.testing.assert_allclose(covariance[0], by_scipy()[1], rtol=1e-5)


def test_scipys_warning_and_error():
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"On a bound.*x\[0\]"):
        jaxpso.curve_fit(in_numpy, T, Y, bounds=(BOUNDS[0], [1.9, 5, 3]), maxfev=200)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jaxpso.curve_fit(in_numpy, T, Y, bounds=BOUNDS, maxfev=8)


def test_a_minimum_at_a_kink_is_no_error():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="has a kink"):
        x, _ = jaxpso.curve_fit(
            lambda t, a: 9 + abs(a - 1) + 2 * (a - 1) * (a > 1) + 0 * t,
            T,
            8 + Y / 99,
            bounds=(-30, 30),
        )
    np.testing.assert_allclose(x, 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (0, np.inf)}, "needs finite bounds"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "one for each of the 3 parameters"),
        ({"bounds": [(0, 1)] * 3}, r"must be \(lower, upper\)"),
        ({"bounds": (0, 1), "f": lambda t, *p: t}, "Unable to determine number"),
        ({"p0": [20, 1, 1]}, "must lie in the box"),
        ({"ydata": Y * np.nan}, "ydata must not contain"),
        ({"ydata": []}, "must not be empty"),
        ({"ydata": Y[1:]}, r"gives shape \(30,\), but ydata has \(29,\)"),
        ({"args": (1,)}, "'args' is not"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxpso.curve_fit(**{"f": in_numpy, "xdata": T, "ydata": Y, "bounds": BOUNDS} | changes)
