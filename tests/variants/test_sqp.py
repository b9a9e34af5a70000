import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxpso._core.box import Box
from jaxpso.methods.sqp import curvature, subproblem
from jaxpso.methods.sqp.bracket import Bracket
from jaxpso.methods.sqp.stencil import Stencil

D = 5
generators = st.integers(0, 2**32).map(np.random.default_rng)


def positive_definite(random, dim=D):
    root = random.normal(size=(dim, dim))
    return root @ root.T + 0.1 * np.eye(dim)


def bfgs(b, s, y):
    return b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)


@jax.jit
def update(hessian, s, y, reset=0.0):
    return hessian.learnt(s, y, hessian.times(s), False, reset)


@pytest.mark.parametrize("updates", [1, 4, 33])
@pytest.mark.parametrize("dim", [D, curvature.DENSE_LIMIT + 1])
def test_the_curvature_is_that_of_the_bfgs_recursion(dim, updates):
    random = np.random.default_rng(0)
    true, hessian = positive_definite(random, dim), curvature.blank(jnp.zeros(dim))
    forgotten = random.normal(size=dim)
    for reset in (2.0, 0.0, 3.0):
        hessian = update(hessian, forgotten, true @ forgotten, reset)
    pairs = [(s, true @ s) for s in random.normal(size=(updates, dim))]
    for s, y in pairs:
        hessian = update(update(hessian, s, y), s, -y)  # the second has no positive curvature

    b = 3 * np.eye(dim)
    if dim > curvature.DENSE_LIMIT:
        b, pairs = y @ y / (s @ y) * np.eye(dim), pairs[-30:]
    for s, y in pairs:
        b = bfgs(b, s, y)
    v, extra, free = random.normal(size=dim), random.uniform(size=dim), np.arange(dim) % 4 > 0
    rows, weights = random.normal(size=(2, dim)), np.array([0.5, 7.0])
    whole = (b + np.diag(extra) + rows.T * weights @ rows)[np.ix_(free, free)]
    d = np.asarray(hessian.solve(v, free, extra, rows, weights))
    np.testing.assert_allclose(hessian.times(v), b @ v, rtol=1e-8)
    np.testing.assert_allclose(d[free], np.linalg.solve(whole, v[free]), rtol=1e-7)
    assert not d[~free].any()
    for mask in (free, free | True):
        d = np.asarray(hessian.solve(v, mask, 0 * extra, rows[:0], weights[:0]))
        np.testing.assert_allclose(b[np.ix_(mask, mask)] @ d[mask], v[mask], rtol=1e-6)


@jax.jit
def elastic(b, g, room, c, a):
    return subproblem.elastic(curvature.Dense(matrix=b), g, room, c, a, jnp.ones((), bool))


@given(generators)
def test_the_step_of_sqp_is_the_one_that_scipy_finds(random):
    b, g, a = positive_definite(random), 3 * random.normal(size=D), random.normal(size=(4, D))
    room = Box(-random.uniform(0, 1, D), random.uniform(0, 1, D))
    c = -a @ random.uniform(*room) - random.uniform(0.01, 0.2, 4)  # so some step is feasible
    wanted = optimize.minimize(
        lambda d: g @ d + d @ b @ d / 2,
        np.zeros(D),
        jac=lambda d: g + b @ d,
        bounds=optimize.Bounds(*room),
        constraints=optimize.LinearConstraint(a, ub=-c),
        method="SLSQP",
        tol=1e-13,
    ).x
    d, multipliers = map(np.asarray, elastic(b, g, room, c, a))
    np.testing.assert_allclose(d, wanted, atol=1e-5)
    inside = (d > room.lower + 1e-5) & (d < room.upper - 1e-5)
    np.testing.assert_allclose((g + b @ d + multipliers @ a)[inside], 0, atol=1e-5)


def test_conflicting_constraints_still_give_a_step():
    """d_1 <= -0.2 and d_1 >= 0.2 cost the same anywhere between, so the objective decides."""
    a, room = np.outer([1, -1, 0, 0], np.eye(D)[0]), Box(-np.ones(D), np.ones(D))
    d, _ = elastic(np.eye(D), np.full(D, -0.5), room, np.array([0.2, 0.2, -np.inf, -np.inf]), a)
    np.testing.assert_allclose(d, [0.2, 0.5, 0.5, 0.5, 0.5], atol=1e-5)


def test_a_wall_holds_only_the_coordinates_that_press_on_it():
    b, g = positive_definite(np.random.default_rng(0), 3), np.array([1.0, -1.0, 0.3])
    room = Box(np.array([0.0, 0, -9]), np.full(3, 9.0))
    d = subproblem.projected(curvature.Dense(matrix=b), g, room)
    np.testing.assert_allclose(d, [0, *np.linalg.solve(b[1:, 1:], -g[1:])])


@pytest.mark.parametrize("batch", [3, 4, 16])
@pytest.mark.parametrize(("central", "error"), [(False, 1e-3), (True, 1e-7)])
def test_differences_add_up_over_batches_and_stay_in_the_box(batch, central, error):
    box, x = Box(np.zeros(D), np.ones(D)), jnp.array([0.3, 1, 0, 0.5, 0.7])
    stencil = Stencil.around(
        x, 1e-4 * jnp.array([1, 1e-3 if central else 1, 1e-3, 0, 1]), central, box
    )
    slopes, evaluations = 0, 0
    for first in range(0, 1 + 2 * D, batch):
        points, wanted = stencil.points(jnp.int32(first), batch)
        assert box.contains(points).all()
        values = jnp.where(wanted, jnp.sin(points).sum(axis=1), jnp.nan)[:, None]
        slopes += stencil.slopes(first, values, jnp.sin(x).sum()[None], box.width)
        evaluations += wanted.sum()
    np.testing.assert_allclose(slopes[0], np.cos(x) * [1, 1, 1, 0, 1], atol=error)
    assert evaluations == (7 if central else 5)


@pytest.mark.parametrize("least", [0.1, 0.7, 4.0])
def test_the_line_search_finds_the_lowest_point_of_a_parabola_in_its_second_batch(least):
    line = Bracket.start(jnp.asarray(-2 * least), jnp.asarray(1.0))
    for _ in range(2):
        t = line.trials(2)
        line, _, _ = line.narrowed(t * (t - 2 * least), jnp.array([True, False]))
    assert line.best == pytest.approx(least)
    assert line.gain == pytest.approx(least**2)


def test_the_line_search_backs_away_from_nan():
    line = Bracket.start(jnp.asarray(-1.0), jnp.asarray(1.0))
    line, row, _ = line.narrowed(jnp.full(2, jnp.nan), jnp.ones(2, bool))
    assert row < 0 and line.best == 0 and 0 < line.trial < 0.1


def test_of_a_narrow_bands_sides_only_one_has_a_multiplier(precision):
    a, room = np.outer([2, -2, 0, 0], np.eye(D)[0]), Box(-np.ones(D), np.ones(D))
    c = np.array([-1e-12, -1e-12, -np.inf, -np.inf])
    _, multipliers = elastic(np.eye(D), np.full(D, -0.5), room, c, a)
    np.testing.assert_allclose(multipliers, [0.25, 0, 0, 0], atol=5e-3)
