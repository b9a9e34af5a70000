import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxpso._core.random import Rng, threefry

N = 50_000


@pytest.fixture
def rng():
    return Rng.from_key(jax.random.key(0))


def test_twenty_rounds_are_jaxs_threefry():
    key, counter = jax.random.bits(jax.random.key(1), (2, 2), jnp.uint32)
    np.testing.assert_array_equal(threefry(*key, *counter, rounds=20), threefry_2x32(key, counter))


def test_thirteen_rounds_give_the_known_answer_of_random123():
    assert [int(word) for word in threefry(*np.zeros(4, np.uint32))] == [0x9D1C5EC6, 0x8BD50731]


def test_distributions(precision, rng):
    for numbers, law in [
        (rng.uniform("u", (N,)), stats.uniform()),
        (rng.pair("p", (N,))[0], stats.uniform()),
        (rng.pair("p", (N,))[1], stats.uniform()),
        (rng.signed("s", (N,)), stats.uniform(-1, 2)),
        (rng.normal("z", (N,)), stats.norm()),
    ]:
        assert numbers.dtype == precision
        assert stats.kstest(np.asarray(numbers, float), law.cdf).pvalue > 1e-3
    assert stats.chisquare(np.bincount(rng.integers("i", (N,), 7), minlength=7)).pvalue > 1e-3


def test_streams_are_uncorrelated(rng):
    sources = [rng, rng.next(), rng.fold(0), rng.fold(1), rng.fold(0).fold(1), rng.fold(1).fold(0)]
    streams = [source.uniform("a", (N,)) for source in sources] + list(rng.pair("b", (N,)))
    assert np.abs(np.corrcoef(streams) - np.eye(8)).max() < 4.5 / np.sqrt(N)
