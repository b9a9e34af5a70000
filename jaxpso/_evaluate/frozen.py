"""Noise that copying would freeze.

Each call in another process gets a new copy of the function. If a seed or a generator in it drives
its noise, every call draws the same.
"""

import contextlib
import pickle
from typing import Any

import numpy as np

from jaxpso._evaluate import generators
from jaxpso._util import reach

REFUSAL = (
    "the random numbers of f come from a state that it advances, such as a generator, a seed or a "
    "key, but each worker's call gets a new copy of that, so all would draw the same. Pass "
    "noisy=True and draw from a generator of NumPy or of random, which is then seeded anew for "
    "each call, or use threads"
)
_ROUNDING = 1e-6  # by which a solver may differ when it starts from its last solution


def seed_states(functions: Any, is_noisy: bool) -> dict[str, bytes]:
    """What the functions reach that could seed noise: whole numbers, and objects of libraries.

    The generators of a noisy problem are left out, as they are seeded anew for each call.
    """
    reached = reach.survey({"f": functions})
    candidates = {path: leaf for path, leaf in reached.leaves.items() if _is_whole(leaf)}
    found = {}
    for path, value in (candidates | reached.library_objects).items():
        if is_noisy and generators.is_generator(value):
            continue
        with contextlib.suppress(Exception):  # what cannot be pickled was not copied
            found[path] = pickle.dumps(value)
    return found


def are_same(first: list[Any], second: list[Any]) -> bool:
    """Whether two calls have given the same numbers for each function, apart from rounding."""
    pairs = zip(first, second, strict=True)
    return all(np.allclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True) for a, b in pairs)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) is int or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu")
