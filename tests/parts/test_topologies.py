import jax
import numpy as np
import pytest

from jaxpso._core.random import Rng
from jaxpso.parts import topologies
from jaxpso.parts.differences import partners

RNG = Rng.from_key(jax.random.key(0))


def many(draw, count=2000):
    return np.asarray(jax.jit(jax.vmap(lambda i: draw(RNG.fold(i))))(np.arange(count)))


@pytest.mark.parametrize(
    ("name", "n", "expected"),
    [("ring", 6, [0, 1, 5]), ("von_neumann", 12, [0, 1, 3, 4, 8]), ("star", 3, [0, 1, 2])],
)
def test_fixed_topologies(name, n, expected):
    links = np.asarray(topologies.TOPOLOGIES[name](RNG, n))
    assert np.flatnonzero(links[0]).tolist() == expected
    assert (links == links.T).all()
    assert (links.sum(axis=1) == len(expected)).all()


def test_random_links_have_clercs_probability_and_are_directed():
    links, others = many(lambda rng: topologies.adaptive_random(rng, 10)), ~np.eye(10, dtype=bool)
    assert links[:, ~others].all()
    assert links[:, others].mean() == pytest.approx(1 - 0.9**3, abs=0.005)
    assert links.sum(axis=1).max() == 4
    assert links.sum(axis=2).max() > 4


def test_partners_are_distinct_and_uniform():
    drawn = many(lambda rng: jax.numpy.stack([np.arange(5), *partners(rng, 5, 3)]))
    assert (np.diff(np.sort(drawn, axis=1), axis=1) > 0).all()
    np.testing.assert_allclose(np.bincount(drawn[:, 3, 2]) / 500, [1, 1, 0, 1, 1], atol=0.12)
