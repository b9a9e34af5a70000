"""With JAX in float32, what the user states is held exactly, searched in float64, or refused."""

import dataclasses
import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Choice, Integer, Problem, Real, Search, from_python
from jaxpso._compile import doubles
from jaxpso._compile.internals import enable_x64
from jaxpso._util import precision

REMEDY = "jax_enable_x64"


@pytest.fixture(autouse=True)
def _float32():
    with enable_x64(False):
        yield


@pytest.fixture
def never_raised():
    """Python functions stay in float32 too, as for runs that were stored in it."""
    with doubles.fixed("float32"):
        yield


def run(f, **keywords):
    box = {} if "space" in keywords else {"lower": [0], "upper": [1]}
    return jaxpso.run("pso", f, 0, 1, **box | {"max_evals": 800} | keywords)


def bump(x):
    return -math.exp(-((x[0] - 0.3) ** 2))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1e-60 * bump(x),
        lambda x: 1e40 * bump(x),
        lambda x: 1e40 * (2 + bump(x)),
        lambda x: 1e9 + bump(x),
        lambda x: 2**40 + round(100 * bump(x)),
        lambda x: -math.exp(min(1 / (abs(x[0] - 0.3) + 1e-9), 200)),  # only near its minimum
    ],
)
def test_values_that_it_cannot_tell_apart_are_searched_in_float64(f):
    assert abs(run(from_python(f)).x[0] - 0.3) < 0.1
    with doubles.fixed("float32"), pytest.raises(ValueError, match=REMEDY):
        run(from_python(f))


def test_so_are_those_that_are_told(tmp_path):
    search = Search("pso", 0, lower=[0], upper=[1], max_evals=800)
    while not search.done:
        search.tell([1e-60 * bump(x) for x in search.ask()])
        if search.result().n_evals[0] == 400:
            search.save(tmp_path / "search")
            search = Search.load(tmp_path / "search")
    result = search.result()
    assert abs(result.x[0] - 0.3) < 0.01 and result.fun == 1e-60 * bump(result.x)


@pytest.mark.parametrize("how", [{}, {"workers": 2}, {"vectorized": True}])
def test_the_users_own_jax_code_stays_in_float32(how):
    seen = set()

    def note(*_):
        seen.add(jnp.zeros(1).dtype.name)

    result = run(from_python(lambda x: note() or x.sum(-1), **how), max_evals=80, callback=note)
    assert seen == {"float32"} and result.x.dtype == result.fun.dtype == np.float64
    assert len(result.trials) == 80


def test_the_result_on_an_exception_keeps_its_digits():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        pass

    def f(x):
        if next(calls) == 50:
            raise Frozen
        return 1e9 + 0.25

    calls, caught = itertools.count(), None
    try:
        run(from_python(f))
    except Frozen as error:
        caught = error
    assert caught.result.fun == 1e9 + 0.25


@pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])
def test_a_fit_is_in_float64(wrap):
    """Five minutes of Unix time, which float32 rounds to steps of two minutes."""
    t = 1.7e9 + np.arange(0.0, 300, 5)
    y = 2 * (t - 1.7e9 - 40) + np.sin(t)
    fit = jaxpso.least_squares(
        wrap(lambda p: p[0] * (t - p[1]) - y), lower=[0, 1.7e9], upper=[9, 1.7e9 + 100]
    )
    slope, level = np.polyfit(t - 1.7e9, y, 1)
    np.testing.assert_allclose(fit.x - [0, 1.7e9], [slope, -level / slope], rtol=1e-5)


def test_a_fit_stays_in_float32_if_its_code_or_a_transformation_needs_that():
    start, box = jnp.zeros(()), {"lower": [0], "upper": [1], "max_evals": 40}

    def summed(p):
        return jax.lax.scan(lambda s, _: (s + p[0], s), start, length=4)[1] - 0.3 * np.arange(4)

    np.testing.assert_allclose(jaxpso.least_squares(summed, **box).x, 0.3, rtol=1e-5)
    slope = jax.grad(lambda y: jaxpso.least_squares(lambda p: p - jnp.array([y, 0.5]), **box).x[0])
    np.testing.assert_allclose(slope(0.3), 0.5, rtol=1e-4)


def test_so_does_one_whose_numbers_would_change():
    def drawn(p):
        return p[0] * jax.random.normal(jax.random.key(0), (9,))

    def called_back(p):
        like = jax.ShapeDtypeStruct((9,), np.float32)
        return jax.pure_callback(
            lambda p: p * np.ones(9, p.dtype), like, p, vmap_method="sequential"
        )

    for model in (drawn, called_back):
        data = np.asarray(model(jnp.array([0.3])))
        result = run(lambda p, model=model, data=data: model(p) - data, residuals=True)
        np.testing.assert_allclose(result.x, 0.3, atol=0.01)


def test_points_may_be_told_as_jax_has_cast_them():
    search = Search("pso", 0, lower=[0], upper=[1], max_evals=40)
    points = jnp.asarray(search.ask())[::-1]
    search.tell(points[:, 0], points=points)
    assert search.done and np.float32(search.result().x[0]) == points.min()


def test_what_was_stored_in_float32_goes_on_in_it(tmp_path):
    f = from_python(bump)
    with doubles.fixed("float32"):
        first = run(f, max_evals=80, checkpoint=tmp_path / "runs")
        Search("pso", 0, lower=[0], upper=[1]).save(tmp_path / "search")
    for stored in ({"resume": first}, {"checkpoint": tmp_path / "runs"}):
        longer = run(f, max_evals=160, **stored)
        assert longer.best_f.dtype == np.float32 and longer.n_evals == 160
        np.testing.assert_array_equal(longer.trials["f"][:80], first.trials["f"])
    assert Search.load(tmp_path / "search").result().best_f.dtype == np.float32


def test_under_jit_such_values_are_refused():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=REMEDY):
        jax.block_until_ready(jax.jit(lambda: run(from_python(lambda x: 1e9 + bump(x))).fun)())


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] ** 40,  # it underflows only where the search has succeeded
        lambda x: 1 + (x[0] - 0.3) ** 2,  # its minima are a line across the box
        lambda x: 1e300 if x[0] > 0.5 else bump(x),
        lambda x: 10**6 + round(10 * x[0]),
        lambda x: 0.1,
    ],
)
@pytest.mark.usefixtures("never_raised")
def test_ordinary_values_give_no_warning(f):
    box = {"lower": [0, 0], "upper": 1}
    first = run(from_python(f), max_evals=2000, **box)
    assert run(from_python(f), max_evals=2400, resume=first, **box).fun <= first.fun


@pytest.mark.usefixtures("never_raised")
def test_nor_does_a_constraint_that_is_far_from_binding():
    assert run(from_python(np.sum), constraints=from_python(lambda x: x - 1e9)).violation == 0


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.usefixtures("never_raised")
def test_no_violation_is_rounded_to_feasible(scale):
    with pytest.raises(ValueError, match=f"constraints.*{REMEDY}") as caught:
        run(from_python(np.sum), constraints=from_python(lambda x: scale * (0.5 - x)))
    so_far = caught.value.result
    assert so_far.violation == 0 and 0.5 <= so_far.x[0] < 0.6


@pytest.mark.parametrize("ends", [(1_700_000_010, 1_700_000_060), (1e-50, 1e-48), (1, 1 + 1e-5)])
def test_a_narrow_box_is_searched_in_python_and_refused_in_jax(ends):
    low, high = ends
    with pytest.raises(ValueError, match=f"too few numbers.*{REMEDY}"):
        run(jnp.sum, lower=[low], upper=[high])
    f = from_python(lambda x: abs((x[0] - low) / (high - low) - 0.3))
    x = run(f, lower=[low], upper=[high]).x
    assert low <= float(x[0]) <= high and f.fn(x) < 0.01


@given(st.floats(-1e37, 1e37), st.floats(-1e37, 1e37))
def test_the_walls_are_the_outermost_floats_in_the_box(one, other):
    lower, upper = np.sort([one, other])
    with enable_x64(False):
        low, high = precision.inwards(np.array(lower), np.array(upper))
        is_empty = precision.is_between_floats(np.array(lower), np.array(upper))
    assert Fraction(lower) <= Fraction(float(low)) <= Fraction(float(high)) <= Fraction(upper)
    tiny = np.finfo(np.float32).tiny
    for wall, end, way in () if is_empty else ((low, lower, -1), (high, upper, 1)):
        assert np.float32(wall) == wall
        with np.errstate(under="ignore"):
            beyond = float(np.nextafter(np.float32(wall), np.float32(way * np.inf)))
        assert way * beyond > way * end or abs(beyond) < tiny


@pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])
@pytest.mark.usefixtures("never_raised")
def test_no_point_outside_the_box_is_returned(wrap):
    lower, upper = np.array([-1, 0.7, 1e-42]), np.array([0.1, 2, 1])  # float32 rounds them outwards
    problem = Problem(wrap(lambda x: x[1] + x[2] - x[0]), lower, upper)
    variant = jaxpso.pso(bounds="clip")

    def solve():
        return jaxpso.run(variant, problem, 0, 1, max_evals=2000).x

    for x in (solve(), jax.jit(solve)(), variant.init(0, problem, x0=[0.1, 0.7, 1e-42]).best_x):
        assert isinstance(x, jax.Array)
        assert (lower <= np.array(x, float)).all() and (np.array(x, float) <= upper).all()
        np.testing.assert_allclose(x, [0.1, 0.7, 0], atol=1e-6)
    assert float(run(wrap(lambda x: x.sum()), lower=[0, 0.1], upper=[1, 0.1]).x[1]) == 0.1


def test_nor_from_a_start_box_on_a_wall():
    result = run(lambda x: -x[0], upper=[0.1], start_lower=[0.1], start_upper=[0.1], max_evals=40)
    assert 0.0999 < float(result.x[0]) <= 0.1


def test_nor_one_outside_a_space():
    def solve():
        return run(lambda x: -x[0], space=[Real(0, 0.1)], x0=[0.1]).x[0]

    assert solve() == 0.1 and 0.0999 < float(jax.jit(solve)()) <= 0.1


@pytest.mark.parametrize(
    ("dimension", "best"),
    [
        (Real(1e-60, 1e-50, log=True), 1e-60),
        (Choice([1e-50, 1e-60]), 1e-60),
        (Choice([1 + 1e-12, 1.0]), 1.0),
        (Choice([2**24 + 1, 0.5]), 0.5),
        (Choice([2**40 + 1, 2**40]), 2**40),
        (Choice([2**63 + 1, -1]), -1),
    ],
)
def test_values_of_a_space_are_exact_for_python_and_reported_for_jax(dimension, best):
    seen = []

    def f(x):
        seen.append(x[0])
        return abs(math.log(x[0] / best)) if isinstance(dimension, Real) else float(x[0] != best)

    np.testing.assert_allclose(run(from_python(f), space=[dimension]).x[0], best, rtol=0.01)
    assert isinstance(dimension, Real) or set(seen) == set(dimension.options)
    with pytest.raises(ValueError, match=REMEDY):
        run(lambda x: 1.0 * x[0], space=[dimension])


def test_a_problem_that_was_made_in_float64_is_checked_when_it_runs():
    with enable_x64(True):
        problem = Problem(sum, space=[Integer(0, 2**30)])
    with pytest.raises(ValueError, match=REMEDY):
        jaxpso.run("pso", problem, 0)


@pytest.mark.parametrize(
    "keywords",
    [
        {"args": 1.7e9 + np.arange(5.0)},
        {"args": {"counts": np.array([1, 2**40])}},
        {"args": 1e-60},
        {"args": 1.0, "target": 1e-60},
    ],
)
def test_data_and_targets_that_it_cannot_hold(keywords):
    with pytest.raises(ValueError, match=REMEDY):
        run(lambda x, data: jnp.sum(x), max_evals=40, **keywords)


@pytest.mark.parametrize(
    "times", [1.7e9 + np.arange(0.0, 300, 5), 1_700_000_000_000 + np.arange(0, 300, 5)]
)
def test_data_that_a_jax_function_closes_over_are_checked(times):
    with pytest.raises(ValueError, match=f"cannot hold times in <lambda>.*{REMEDY}"):
        run(lambda x: jnp.mean((x[0] - (x[0] * 0 + times) / 1e3) ** 2))
    shifted_in_numpy = run(lambda x: jnp.mean((x[0] - (times - times[0]) / 1e3) ** 2))
    assert shifted_in_numpy.x[0] == pytest.approx(0.1475, abs=1e-2)


def test_minimize_and_curve_fit_keep_the_numbers_of_a_fixed_key():
    def drawn():
        return jax.random.normal(jax.random.key(0), (2,))

    found = jaxpso.minimize(lambda x: jnp.sum((x - drawn()) ** 2), [(-5, 5)] * 2, max_evals=200)
    np.testing.assert_allclose(found.x, drawn(), atol=1e-2)
    y = 3 * np.asarray(drawn()) + [1e-3, -1e-3]
    (slope,), _ = jaxpso.curve_fit(lambda _, a: a * drawn(), [0, 1], y, bounds=(-9, 9))
    assert slope == pytest.approx(3, abs=1e-2)
