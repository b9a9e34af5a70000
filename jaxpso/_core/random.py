"""Counter-based random numbers: Threefry-2x32 with 13 rounds (Salmon et al., SC 2011).

A number is a pure function of the run's key, the draw's name, the generation and its position in
the array. Nothing is split or threaded, and only 32-bit adds, rotations and xors are needed.
"""

import functools
import math
import zlib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util.trees import materialize, pytree_dataclass

Shape = tuple[int, ...]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_RATIO = np.uint32(0x9E3779B9)


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(k0: Array, k1: Array, a: Array, b: Array, rounds: int = 13) -> tuple[Array, Array]:
    """Encrypt the counter (a, b) with the key (k0, k1)."""
    keys = (k0, k1, k0 ^ k1 ^ _KEY_PARITY)
    a, b = a + k0, b + k1
    for done in range(1, rounds + 1):
        shift = _ROTATIONS[(done - 1) % 8]
        a = a + b
        b = ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift))) ^ a
        if done % 4 == 0:
            injection = done // 4
            a = a + keys[injection % 3]
            b = b + (keys[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def _fraction(word: Array, bits: int) -> Array:
    """The middle of cell number `word` among 2**bits equal cells of (0, 1)."""
    return (word.astype(jnp.int32).astype(float) + 0.5) * 2.0**-bits


@pytree_dataclass
class Rng:
    """One run's random numbers. The same name gives the same numbers until the next generation."""

    k0: Array
    k1: Array
    generation: Array

    @classmethod
    def from_key(cls, key: Array) -> "Rng":
        k0, k1 = jax.random.bits(key, (2,), jnp.uint32)
        return cls(k0=k0, k1=k1, generation=jnp.zeros((), jnp.uint32))

    def next(self) -> "Rng":
        return replace(self, generation=self.generation + np.uint32(1))

    def every(self, period: Array | int) -> Array:
        """Whether this generation's number is a multiple of `period`."""
        return self.generation % jnp.asarray(period, jnp.uint32) == 0

    def fold(self, index: Array | int) -> "Rng":
        """Separate numbers for pass number `index` of a loop within one generation."""
        turned = (self.k1 << np.uint32(13)) | (self.k1 >> np.uint32(19))  # so that folds can nest
        return replace(self, k1=turned + jnp.asarray(index, jnp.uint32) * _GOLDEN_RATIO)

    def bits(self, name: str, shape: Shape = ()) -> Array:
        # One flat loop fills the SIMD lanes whatever the shape. Fused into a loop over rows of
        # D = 30 numbers, the hash would finish each row with scalar code.
        position = lax.iota(jnp.uint32, math.prod(shape))
        # Fenced with the generation, or XLA would keep position + k0 as an array outside the loop.
        k0, k1, generation = materialize((self.k0, self.k1, self.generation))
        k0 ^= np.uint32(zlib.crc32(name.encode()))
        return materialize(threefry(k0, k1, position, generation)[0]).reshape(shape)

    def uniform(self, name: str, shape: Shape = ()) -> Array:
        """U(0, 1), never 0 or 1, with 23 random bits in float32 and 31 in float64."""
        bits = min(31, jnp.finfo(jnp.result_type(float)).nmant)
        return _fraction(self.bits(name, shape) >> np.uint32(32 - bits), bits)

    def pair(self, name: str, shape: Shape = ()) -> tuple[Array, Array]:
        """Two U(0, 1) arrays of 16 random bits for the price of one: an update's r1 and r2."""
        word = self.bits(name, shape)
        return _fraction(word >> np.uint32(16), 16), _fraction(word & np.uint32(0xFFFF), 16)

    def signed(self, name: str, shape: Shape = ()) -> Array:
        """U(-1, 1)."""
        return 2 * self.uniform(name, shape) - 1

    def normal(self, name: str, shape: Shape = ()) -> Array:
        # float32 is ample for a random step, and its erf_inv is several times cheaper.
        cell = (self.bits(name, (math.prod(shape),)) >> np.uint32(9)).astype(jnp.int32)
        z = math.sqrt(2) * lax.erf_inv((cell.astype(jnp.float32) + 0.5) * 2.0**-22 - 1)
        return materialize(z).reshape(shape).astype(float)

    def integers(self, name: str, shape: Shape, count: Array | int) -> Array:
        """Uniform on 0 .. count - 1."""
        return jnp.minimum(self.uniform(name, shape) * count, count - 1).astype(jnp.int32)
