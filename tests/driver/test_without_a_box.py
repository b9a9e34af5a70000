"""`x0` with `scale`, and infinite bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem
from jaxpso._compile.internals import enable_x64
from jaxpso.variants import REGISTRY
from tests.helpers import import_unless_broken

START = {"x0": np.zeros(3), "scale": 1.0}


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def solve(variant, centre, budget=3000, n_runs=1, **keywords):
    keywords = START | {"args": np.array(centre, float), "max_evals": budget} | keywords
    return jax.device_get(jaxpso.run(variant, bowl, 0, n_runs, **keywords))


@pytest.mark.parametrize("name", [name for name in REGISTRY if name != "levenberg"])  # a fit's only
def test_every_variant_maximises_beyond_its_start_region_up_to_a_wall(name):
    keywords = START | {"upper": [np.inf, 0.5, np.inf], "maximize": True, "max_evals": 20_000}
    variant = REGISTRY[name]()
    result = jaxpso.run(
        variant, lambda x: 7 - bowl(x, np.array([1.5, 1.5, -1.5])), 0, 1, **keywords
    )
    assert result.x[1] <= 0.5 and result.history.best_f[0, 0] <= 5.5  # the start region's best
    least = 4 if name == "acpso" else 5.9  # which is drawn to the origin
    assert least < result.fun <= 6


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("variant", ["auto", jaxpso.auto(gradient="off"), "cma_es"], ids=str)
def test_a_search_travels_far_beyond_the_scale(variant, x64):
    with enable_x64(x64):
        result = solve(variant, [1e4, -3e3, 5.0], scale=0.01, budget=6000)
    np.testing.assert_allclose(result.x, [1e4, -3e3, 5.0], rtol=1e-5, atol=1e-2)


def test_a_far_optimum_on_a_constraint_is_found():
    result = solve("auto", [300, 0, 0], 1000, constraints=lambda x: x[:1] + x[1] - 100)
    np.testing.assert_allclose(result.x, [200, -100, 0], atol=1e-4)


@enable_x64(False)
@pytest.mark.parametrize("variant", ["auto", "sep_cma_es", "lm_ma_es"])
def test_an_unbounded_function_leaves_no_nan(variant):
    result = jaxpso.run(variant, jnp.sum, 0, 1, **START, max_evals=10_000)
    assert np.isfinite(result.x).all() and -np.inf < result.fun < -1e6


def test_the_first_points_lie_within_the_scale_of_each_leaf():
    x0, scale = {"b": 100.0, "a": np.array([0.0, 5.0])}, {"b": 10.0, "a": 0.5}
    search = jaxpso.Search("pso", 0, x0=x0, scale=scale, lower={"b": -np.inf, "a": 0.0})
    points = search.ask()
    assert list(points[0]) == ["b", "a"] and points[0]["b"] == 100
    rows = np.array([[point["b"], *point["a"]] for point in points])
    lower, upper = np.array([90, 0, 4.5]), np.array([110, 0.5, 5.5])
    assert (rows >= lower).all() and (rows <= upper).all()
    assert (np.ptp(rows, axis=0) > 0.7 * (upper - lower)).all()


def test_a_start_box_serves_in_place_of_a_scale():
    problem = Problem(bowl, 0, np.inf, 2, args=np.array([-1, 50.0]), start_upper=1)
    np.testing.assert_allclose(jaxpso.run("auto", problem, 0, 1, max_evals=500).x, [0, 50], 1e-7)


def test_stored_work_goes_on_and_knows_its_scale(tmp_path):
    half = solve("cma_es", [9, 9, 9], 200, checkpoint=tmp_path / "runs")
    half.save(tmp_path / "result")
    resumed = solve("cma_es", [9, 9, 9], resume=jaxpso.Result.load(tmp_path / "result"))
    assert resumed.fun < 1e-15 < half.fun
    with pytest.raises(ValueError, match="start_lower"):
        solve("cma_es", [9, 9, 9], 200, checkpoint=tmp_path / "runs", scale=2)

    search = jaxpso.Search("cma_es", 0, x0={"b": 1.0, "a": 2.0}, scale=0.1, lower=0)
    search.tell([point["a"] for point in search.ask()])
    search.save(tmp_path / "search")
    points = jaxpso.Search.load(tmp_path / "search").ask()
    assert points == search.ask() and list(points[0]) == ["b", "a"]
    assert np.shape(points[0]["a"]) == ()


def test_derivatives_hold_with_and_without_a_wall():
    def solution(centre, x0):
        keywords = {"x0": x0, "scale": 0.1, "lower": [0, -np.inf, 0], "max_evals": 300}
        return jaxpso.run("auto", bowl, 0, 1, args=centre, **keywords).x

    slopes = jax.jit(jax.jacfwd(solution, (0, 1)))(jnp.array([-2.0, -30.0, 40.0]), jnp.ones(3))
    np.testing.assert_allclose(slopes, [np.diag([0, 1, 1]), np.zeros((3, 3))], atol=1e-8)


def test_a_fit_needs_no_box():
    t = np.linspace(0, 1, 20)
    y = 40 * t - 7 + np.random.default_rng(0).normal(size=20)
    fit = jaxpso.least_squares(lambda p: p[0] * t + p[1] - y, x0=[1.0, 1.0], scale=1)
    wanted, covariance = np.polyfit(t, y, 1, cov=True)
    np.testing.assert_allclose(fit.x, wanted, 1e-8)
    np.testing.assert_allclose(fit.covariance, covariance, 1e-6)
    assert not fit.on_bound.any()


@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_x0_may_be_the_parameters_of_a_network(library):
    if library == "equinox":
        eqx = import_unless_broken("equinox")
        params, rest = eqx.partition(eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0)), eqx.is_array)
    else:
        nnx = import_unless_broken("flax.nnx")
        rest, params = nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))

    def reward(params):
        model = eqx.combine(params, rest) if library == "equinox" else nnx.merge(rest, params)
        return -((model(jnp.ones(2))[0] - 30) ** 2)

    keywords = {"x0": params, "scale": 0.1, "maximize": True, "max_evals": 300}
    result = jaxpso.run("auto", reward, 0, 1, **keywords)
    assert jax.tree.structure(result.x) == jax.tree.structure(params) and reward(result.x) > -1e-8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": None}, "scale .* needs x0"),
        ({"scale": None}, "x0= and scale="),
        ({"scale": [1, 0, 1]}, "scale must be finite and above 0, got 0.0 at coordinate 1"),
        ({"scale": np.inf}, "scale must be finite"),
        ({"scale": [1, 1]}, r"scale has shape \(2,\)"),
        ({"x0": [0, np.nan, 0]}, "x0 must be finite"),
        ({"integrality": [0, 1, 0]}, "coordinate 1, so give it finite bounds"),
        ({"x0": 0.0}, "pass a vector"),
        ({"lower": 0.5}, "x0 must lie in the box"),
        ({"lower": 5}, "x0 must lie in the box"),
        ({"lower": np.inf}, "x0 must lie in the box"),
        ({"x0": [1e20, 0, 0]}, "unit of length"),
        ({"start_lower": 0}, "leave out start_lower"),
        ({"dim": 2}, "dim is 2, but x0 has 3"),
        ({"space": [jaxpso.Real(0, 1)]}, "scale cannot be given too"),
        ({"scale": None, "lower": 0, "upper": np.inf, "dim": 3}, "give x0= and scale="),
    ],
)
def test_a_wrong_start_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve("pso", [0, 0, 0], **keywords)


def test_minimize_says_where_to_go_with_an_infinite_bound():
    with pytest.raises(ValueError, match=r"coordinate 1 has \(0.0, inf\).*jaxpso.run with x0="):
        jaxpso.minimize(np.sum, [(0, 1), (0, np.inf)])
