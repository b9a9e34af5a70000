"""Counter-based random numbers, from a keyed mixer of two multiplies and three xor-shifts.

A number is a pure function of the run's key, the draw's name, the generation and its position in
the array. Nothing is split or threaded. `benchmarks.quality.battery` runs dieharder on it.
"""

import math
import zlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util.kernels import materialize
from jaxpso._util.trees import pytree_dataclass

Shape = tuple[int, ...]

_GOLDEN_RATIO = np.uint32(0x9E3779B9)
_MULTIPLIERS = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)  # from Wellons's hash prospector


@jax.jit
def mix(counter: Array, k0: Array, k1: Array) -> Array:
    """A permutation of the 32-bit words, which the key (k0, k1) chooses."""
    word = counter * _GOLDEN_RATIO + k0
    word = (word ^ (word >> np.uint32(16))) * _MULTIPLIERS[0]
    word = ((word ^ (word >> np.uint32(15))) + k1) * _MULTIPLIERS[1]
    return word ^ (word >> np.uint32(15))


def as_threefry(key: Array) -> Array:
    """A key of JAX's usual generator. The others draw differently under `vmap`."""
    words = jax.random.key_data(key)
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    for i in range(2, len(words)):
        key = jax.random.fold_in(key, words[i])
    return key


def _fraction(word: Array, bits: int, upper: Array | float = 1.0, dtype: Any = float) -> Array:
    """The middle of cell number `word` among 2**bits equal cells of (0, upper)."""
    cell = upper * 2.0**-bits
    return word.astype(jnp.int32).astype(dtype) * cell + cell / 2


@pytree_dataclass
class Rng:
    """One run's random numbers. The same name gives the same numbers until the next generation."""

    k0: Array
    k1: Array
    generation: Array

    @classmethod
    def from_key(cls, key: Array) -> "Rng":
        k0, k1 = jax.random.bits(as_threefry(key), (2,), jnp.uint32)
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
        position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        # Each draw of each generation has a key of its own.
        k0, k1 = self.k0 ^ np.uint32(zlib.crc32(name.encode())), self.k1
        key = mix(self.generation, k0, k1), mix(self.generation, k1, k0)
        # In a kernel with floats, the hash would get half as many numbers in each vector.
        return materialize(mix(position, *key))

    def uniform(self, name: str, shape: Shape = ()) -> Array:
        """U(0, 1), never 0 or 1, with 23 random bits in float32 and 31 in float64."""
        bits = min(31, jnp.finfo(jnp.result_type(float)).nmant)
        return _fraction(self.bits(name, shape) >> np.uint32(32 - bits), bits)

    def pair(
        self,
        name: str,
        shape: Shape = (),
        *,
        times: tuple[Any, Any] = (1.0, 1.0),
        dtype: Any = float,
    ) -> tuple[Array, Array]:
        """Two U(0, 1) arrays of 16 random bits for the price of one: an update's r1 and r2.

        Multiplying them by the two numbers of `times` costs nothing here.
        """
        word = self.bits(name, shape)
        high, low = word >> np.uint32(16), word & np.uint32(0xFFFF)
        return _fraction(high, 16, times[0], dtype), _fraction(low, 16, times[1], dtype)

    def signed(self, name: str, shape: Shape = ()) -> Array:
        """U(-1, 1)."""
        return 2 * self.uniform(name, shape) - 1

    def normal(self, name: str, shape: Shape = ()) -> Array:
        """Standard normal numbers."""
        # float32 is ample for a random step, and its erf_inv is several times cheaper. One flat
        # loop fills the vectors whatever the shape.
        cell = (self.bits(name, (math.prod(shape),)) >> np.uint32(9)).astype(jnp.int32)
        z = math.sqrt(2) * lax.erf_inv((cell.astype(jnp.float32) + 0.5) * 2.0**-22 - 1)
        return materialize(z).reshape(shape).astype(float)

    def integers(self, name: str, shape: Shape, count: Array | int) -> Array:
        """Uniform on 0 .. count - 1."""
        drawn = jnp.minimum(self.uniform(name, shape) * count, count - 1)
        return materialize(drawn.astype(jnp.int32))  # mostly indices, which many numbers then share
