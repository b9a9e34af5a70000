"""What the user states is held exactly in float32, or else is refused or warned about."""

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
from jaxpso._compile.internals import enable_x64
from jaxpso._util import precision

REMEDY = "jax_enable_x64"


@pytest.fixture(autouse=True)
def _float32():
    with enable_x64(False):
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
def test_values_that_it_cannot_tell_apart(f):
    with pytest.warns(UserWarning, match=REMEDY) as caught:
        run(from_python(f))
    assert [each.filename for each in caught] == [__file__]
    with enable_x64(True):
        assert abs(run(from_python(f)).x[0] - 0.3) < 0.1


def test_also_when_they_are_told_or_come_under_jit():
    search = Search("pso", 0, lower=[0], upper=[1])
    with pytest.warns(UserWarning, match=REMEDY):
        search.tell([1e-60 * bump(x) for x in search.ask()])
        search.ask()
    with pytest.warns(UserWarning, match=REMEDY):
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
def test_ordinary_values_give_no_warning(f):
    box = {"lower": [0, 0], "upper": 1}
    first = run(from_python(f), max_evals=2000, **box)
    assert run(from_python(f), max_evals=2400, resume=first, **box).fun <= first.fun


def test_nor_does_a_constraint_that_is_far_from_binding():
    assert run(from_python(np.sum), constraints=from_python(lambda x: x - 1e9)).violation == 0


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_no_violation_is_rounded_to_feasible(scale):
    with pytest.warns(UserWarning, match=f"constraints.*{REMEDY}"):
        result = run(from_python(np.sum), constraints=from_python(lambda x: scale * (0.5 - x)))
    assert result.violation == 0 and 0.5 <= result.x[0] < 0.51


@pytest.mark.parametrize("ends", [(1_700_000_010, 1_700_000_060), (1e-50, 1e-48), (1, 1 + 1e-5)])
def test_a_narrow_box_is_warned_about_and_kept(ends):
    with pytest.warns(UserWarning, match=f"too few numbers.*{REMEDY}"):
        result = run(from_python(lambda x: 0.0), lower=[ends[0]], upper=[ends[1]])
    assert ends[0] <= float(result.x[0]) <= ends[1]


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
    with pytest.raises((UserWarning, ValueError), match=REMEDY):
        run(lambda x: 1.0 * x[0], space=[dimension])


def test_a_problem_that_was_made_in_float64_is_checked_when_it_runs():
    with enable_x64(True):
        problem = Problem(from_python(sum), space=[Integer(0, 2**30)])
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
    with pytest.warns(UserWarning, match=REMEDY):
        run(lambda x, data: jnp.sum(x), max_evals=40, **keywords)
