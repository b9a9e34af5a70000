"""What is kept in memory, and the settings of JAX that it was made under."""

import collections
import functools
import operator
import threading
from typing import Any

import jax

from jaxpso._compile.fingerprint import Fingerprint, combine
from jaxpso._util import platforms

# The names are fixed now, as other packages add settings of their own when they are imported.
_SETTINGS = sorted(
    name for name in jax.config.values if not any(word in name for word in ("cache", "_log"))
)
_read_settings = operator.itemgetter(*_SETTINGS)
_dtype_name = functools.cache(str)  # NumPy takes microseconds for it


class Cache:
    """Keeps what was used last. A program takes up to some hundreds of a process's memory maps."""

    def __init__(self, size: int, size_with_objects: int) -> None:
        # A key with objects may hold a callback of the user's, so fewer of those are kept.
        self._sizes = {False: size, True: size_with_objects}
        self._kept: dict[bool, Any] = {kind: collections.OrderedDict() for kind in self._sizes}
        self._lock = threading.RLock()

    def get(self, key: Fingerprint) -> Any:
        with self._lock:
            kept = self._kept[bool(key.objects)]
            if key in kept:
                kept.move_to_end(key)
            return kept.get(key)

    def put(self, key: Fingerprint, value: Any) -> None:
        with self._lock:
            kept = self._kept[bool(key.objects)]
            kept[key] = value
            if len(kept) > self._sizes[bool(key.objects)]:
                kept.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            for kept in self._kept.values():
                kept.clear()


COMPILED = Cache(48, 16)
TRACED = Cache(32, 8)
STEADY = Cache(256, 0)  # whether a function of the user's has traced the same way twice


def clear() -> None:
    COMPILED.clear()
    TRACED.clear()
    STEADY.clear()


def key(tree: Any, *parts: Any) -> Fingerprint:
    """A key for `parts`, applied to arrays like those in `tree` under the present settings."""
    settings = _read_settings(jax.config.values), jax.sharding.get_abstract_mesh(), platforms.FORCED
    specs = map(_type, jax.tree.leaves(tree))
    types = [(spec.shape, _dtype_name(spec.dtype), spec.weak_type) for spec in specs]
    return combine(settings, types, *parts)


def _type(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
