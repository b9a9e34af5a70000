"""The random generators in a worker's copy of a function. All copies would draw the same."""

import contextlib
import io
import random
import sys
from typing import Any

import cloudpickle
import numpy as np

from jaxpso._util import sources

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)
GLOBAL = [np.random, random]


def held_by(value: Any) -> list[Any]:
    """Those that were copied with `value`."""
    finder = _Finder()
    with contextlib.suppress(Exception):  # another pickler has made the copy
        finder.dump(value)
    return finder.found


def in_modules() -> list[Any]:
    """Those that the user's modules have made on import, which each worker does for itself."""
    spaces = [getattr(module, "__dict__", {}) for module in list(sys.modules.values())]
    own = [s for s in spaces if s.get("__file__") and not sources.is_installed(s["__file__"])]
    return [value for space in own for value in list(space.values()) if is_generator(value)]


def reseed(generator: Any, salt: list[int]) -> None:
    """From its own state and the salt, so that a seeded generator stays reproducible."""
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        bits.state = type(bits)([int(bits.random_raw()), *salt]).state
    elif generator is random or isinstance(generator, random.Random):
        generator.seed(f"{generator.random()} {salt}")
    else:
        with contextlib.suppress(TypeError):  # only the usual kind of RandomState takes a seed
            generator.seed([generator.randint(2**31), *salt])


def is_generator(value: Any) -> bool:
    """Whether a value is a random generator of NumPy or of `random` that has a state."""
    return isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom)


class _Finder(cloudpickle.Pickler):
    def __init__(self) -> None:
        super().__init__(io.BytesIO(), 5, buffer_callback=lambda _: False)  # it copies no array
        self.found: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if is_generator(value):
            self.found.append(value)
        return super().reducer_override(value)
