from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from jaxpso._core.random import Rng, mix
from jaxpso._util import checks

N = 50_000


@pytest.fixture
def rng():
    return Rng.from_key(jax.random.key(0))


def test_the_mixer_agrees_with_pythons_integers():
    def plain(counter, k0, k1):
        word = (counter * 0x9E3779B9 + k0) % 2**32
        word = (word ^ word >> 16) * 0x21F0AAAD % 2**32
        word = ((word ^ word >> 15) + k1) * 0x735A2D97 % 2**32
        return word ^ word >> 15

    words = np.random.default_rng(0).integers(2**32, size=(3, 100), dtype=np.uint32)
    assert mix(*words).tolist() == list(map(plain, *words.tolist()))


@pytest.mark.parametrize("field", ["k0", "k1", "generation"])
def test_one_bit_of_the_state_turns_each_bit_of_a_draw_half_the_time(field):
    words = np.random.default_rng(0).integers(2**32, size=(3, 2000), dtype=np.uint32)
    rngs, draw = Rng(k0=words[0], k1=words[1], generation=words[2]), lambda r: r.bits("a", (3,))
    for bit in 2 ** np.arange(32, dtype=np.uint32):
        turned = replace(rngs, **{field: getattr(rngs, field) ^ bit})
        changed = np.asarray(jax.vmap(draw)(rngs) ^ jax.vmap(draw)(turned))
        shares = np.unpackbits(changed.view(np.uint8), axis=1).mean(axis=0)
        assert np.abs(shares - 0.5).max() < 5 * 0.5 / np.sqrt(2000)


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


@pytest.mark.parametrize("seed", [0, 7, 2**31, 2**32 - 1, -3, np.int64(5)])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_an_int_stands_for_jaxs_key_of_it(seed, kind, precision):
    with jax.default_prng_impl(kind):
        assert checks.as_key(seed) == jax.random.key(seed)
