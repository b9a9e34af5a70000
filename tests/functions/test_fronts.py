import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

from jaxpso.functions import catalog, dtlz, rotated, shifted, true_front, welded_beam, zdt

THEIRS = {"two_bar_truss": "truss2d", "car_side_impact": "carside"}


def sample(problem):
    shares = np.random.default_rng(0).uniform(size=(20, problem.dim))
    return problem.lower + shares * (problem.upper - problem.lower)


@pytest.mark.parametrize("name", [*catalog.ZDT, *catalog.DTLZ, *catalog.DESIGNS])
def test_values_are_pymoos(name):
    sizes = {"n_obj": 4} if name in catalog.DTLZ else {}
    ours = catalog.by_name(
        name, catalog.own_dim(name) or 9, **({"n_objectives": 4} if sizes else {})
    )
    sizes |= {} if name in catalog.DESIGNS else {"n_var": 9}
    theirs, x = get_problem(THEIRS.get(name, name), **sizes), sample(ours)
    np.testing.assert_array_equal([ours.lower, ours.upper], theirs.bounds())
    f, g = theirs.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(x), f, rtol=1e-11, atol=1e-12)
    if ours.constrained:
        found = jax.jit(jax.vmap(ours.constraints))(x)
        np.testing.assert_allclose(found.reshape(g.shape), g, rtol=1e-9, atol=1e-12)


def test_true_fronts_have_their_known_shapes():
    f = true_front(zdt(1))
    np.testing.assert_allclose(f[:, 1], 1 - np.sqrt(f[:, 0]), atol=1e-14)
    assert moocore.hypervolume(f, ref=1.1) == pytest.approx(0.21 + 2 / 3, abs=1e-3)
    assert (np.diff(true_front(zdt(3))[:, 0]) > 0.05).sum() == 4  # between five pieces
    np.testing.assert_allclose(true_front(dtlz(1, n_objectives=4)).sum(axis=1), 0.5)
    f = true_front(dtlz(4))
    np.testing.assert_allclose([*np.linalg.norm(f, axis=1), *np.ptp(f, axis=0)], 1)


@pytest.mark.parametrize("plain", [zdt(1, 6), zdt(4), dtlz(2)])
def test_moving_and_turning_keep_the_front_and_hide_its_points(plain):
    moved = shifted(plain, 1)
    turned, place = rotated(moved, 2), [0.3] * (plain.n_objectives - 1)
    was, now = np.r_[place, plain.f.optimum], np.r_[place, moved.f.optimum]
    shares = ((now - plain.lower) / (plain.upper - plain.lower))[len(place) :]
    assert (abs(shares - 0.5) < 0.25).all()
    assert len(set(shares)) == len(shares)
    np.testing.assert_allclose([moved(now), turned(now)], [plain(was)] * 2)
    assert moved(was)[-1] > plain(was)[-1] + 1e-3
    if plain.n_objectives == 2:  # DTLZ2's sum of squares is the same in any frame
        assert turned(was)[-1] != pytest.approx(moved(was)[-1])


def test_wrong_arguments():
    with pytest.raises(ValueError, match="one of 1, 2, 3, 4, 6; got 5"):
        zdt(5)
    with pytest.raises(ValueError, match="dim"):
        dtlz(2, 3, n_objectives=4)
    with pytest.raises(ValueError, match="only the fronts of zdt and dtlz"):
        true_front(welded_beam())
    with pytest.raises(ValueError, match="has 4 coordinates, but dim is 30"):
        catalog.by_name("welded_beam", 30)
