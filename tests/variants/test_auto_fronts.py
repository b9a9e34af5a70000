import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxpso
from jaxpso.functions import dtlz, rotated, shifted, true_front, welded_beam, zdt
from jaxpso.functions.fronts import KnownFront

FINITE = jaxpso.auto(gradient="finite")
ZDT = [zdt(number, 6) for number in (2, 3, 4)]


def any_zdt(x, which, optimum, scale, offset):
    """One program serves them all."""
    x = jnp.where((which == 2) & (np.arange(6) > 0), 10 * x - 5, x)
    parts = [KnownFront(optimum, None, each.f.name, 2) for each in ZDT]
    return scale * jax.lax.switch(which, parts, x) + offset


def solved(which, scale=(1.0, 1.0), offset=(0.0, 0.0), budget=5000, x0=None):
    args = which, np.linspace(0.3, 0.7, 5), np.array(scale), np.array(offset)
    problem = jaxpso.Problem(any_zdt, 0, 1, 6, args=args, n_objectives=2, front_size=30)
    result = jaxpso.run(FINITE, problem, 0, 3, max_evals=budget, x0=x0)
    return [(front.f - offset) / scale for front in result.fronts]


@pytest.mark.parametrize("which", range(3), ids=["concave", "broken", "rugged"])
def test_it_finds_the_whole_front(which):
    distances = [moocore.igd_plus(f, true_front(ZDT[which])) for f in solved(which)]
    assert np.median(distances) < 0.012  # 30 even points of the front have about 0.008


def test_units_and_offsets_of_the_objectives_do_not_matter():
    for x0 in (None, np.full(6, 0.2)):
        plain, scaled = (solved(0, s, budget=900, x0=x0) for s in ((1.0, 1.0), (2.0**-30, 2.0**40)))
        np.testing.assert_array_equal(np.vstack(plain), np.vstack(scaled))
    far = solved(0, scale=(1e-3, 1e6), offset=(50.0, -1e9))
    assert np.median([moocore.igd_plus(f, true_front(ZDT[0])) for f in far]) < 0.012


def test_gradients_reach_a_coupled_front_on_a_small_budget():
    """Two ellipsoids with one Hessian, whose front has sqrt(f1) + sqrt(f2) = 1."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    matrix = np.logspace(0, 1, 20)[:, None] * turn
    ends = np.random.default_rng(1).uniform(-2, 2, (2, 20))
    matrix /= np.linalg.norm(matrix @ (ends[0] - ends[1]))
    problem = jaxpso.Problem(
        lambda x: (((x - ends) @ matrix.T) ** 2).sum(axis=1), -5, 5, 20, n_objectives=2
    )
    result = jaxpso.run("auto", problem, 0, 1, max_evals=1200)
    assert result.n_gradients[0] > 50
    assert result.n_gradients[0] % 2 == 0
    assert np.median(np.sqrt(result.front.f).sum(axis=1)) < 1.01
    assert result.front.hypervolume([1.1, 1.1]) > 1.02  # of 1.043


def test_the_welded_beam_reaches_both_known_ends():
    front = jaxpso.run("auto", welded_beam(), 0, 1, max_evals=3000).front
    np.testing.assert_allclose(front.f.min(axis=0), [2.381, 2.1952 / 5000], rtol=5e-3)
    assert (jax.vmap(welded_beam().constraints)(front.x) <= 1e-15).all()


@pytest.mark.parametrize("m", [3, 8])
def test_many_objectives_reach_the_sphere_and_all_its_corners(m):
    problem = rotated(shifted(dtlz(2, m + 3, m), 0), 0).replace(front_size=40)
    f = jaxpso.run("auto", problem, 0, 1, max_evals=4000).front.f
    assert len(f) == 40
    assert np.median(np.linalg.norm(f, axis=1)) < (1.02 if m == 3 else 1.1)  # by the processor
    assert f.max(axis=0).min() > 0.95


def test_at_a_large_dim_gradients_serve_a_budget_below_one_difference():
    def pair(x):
        return (x**2).mean(), ((x - 1) ** 2).mean()

    keywords = {"lower": -1, "upper": 2, "dim": 1000, "n_objectives": 2, "front_size": 30}
    result = jaxpso.run("auto", pair, 0, 1, max_evals=900, **keywords)
    assert result.front.hypervolume([1.1, 1.1]) > 1.02  # of 1.043
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) < 100 * 1000
