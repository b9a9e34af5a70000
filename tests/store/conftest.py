import math
import warnings
import zlib

import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso._core.random import Rng


def threefry_bits(rng, name, shape=()):
    """Threefry-2x32 with 13 rounds, which made the files in tests/fixtures."""
    k0 = rng.k0 ^ np.uint32(zlib.crc32(name.encode()))
    keys = k0, rng.k1, k0 ^ rng.k1 ^ np.uint32(0x1BD11BDA)
    a, b = jnp.arange(math.prod(shape), dtype=jnp.uint32) + k0, rng.generation + rng.k1
    for done, shift in enumerate([13, 15, 26, 6, 17, 29, 16, 24, 13, 15, 26, 6, 17], 1):
        a = a + b
        b = (b << shift | b >> 32 - shift) ^ a
        if done % 4 == 0:
            a, b = a + keys[done // 4 % 3], b + keys[(done // 4 + 1) % 3] + done // 4
    return a.reshape(shape)


@pytest.fixture
def released_generator(monkeypatch):
    """With it, a stored run must go on exactly as it did in the release that wrote it."""
    monkeypatch.setattr(Rng, "bits", threefry_bits)
    warnings.filterwarnings("ignore", ".* cannot tell .*: the variant's code")  # for this patch
