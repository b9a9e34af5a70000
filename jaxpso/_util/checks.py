"""Checks on arguments, with messages that name the argument, the value and what would work."""

import decimal
import functools
import importlib
import inspect
import math
import numbers
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np

MAX_COUNT = 2**31 - 1  # counters are int32, so that they behave alike in both precisions
_NOT_THE_USERS = ("jaxpso", "jax", "contextlib")


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to an enclosing JAX transformation, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Whether a program is being traced, in which even a constant has no value."""
    return is_traced(jax.device_put(0, cpu()))


def cpu() -> Any:
    """The host as a device. To use an accelerator at all would reserve most of its memory."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return jax.local_devices()[0]


def add_note(error: BaseException, note: str) -> None:
    """As `error.add_note`, which a frozen dataclass refuses."""
    vars(error).setdefault("__notes__", []).append(note)


def warn(message: str) -> None:
    """A warning at the line of the user's code that has called jaxpso."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0:
        value = math.nan if np.ma.is_masked(value) else value.item()
    return float(value) if isinstance(value, decimal.Decimal) else value


def whole(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """Return `value` as an int. A float such as 1e5 will do."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced; pass a Python int")
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not least <= float(value) <= most or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}")
    return int(float(value))


def real(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> Any:
    """Return `value` as a finite float, or unchanged if it is a traced scalar."""
    if isinstance(value, jax.core.Tracer) and value.ndim == 0:
        return value
    if not is_traced(value):
        value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a single number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}")
    if not least <= float(value) <= most:
        span = f"at least {exact(least)}"
        if most < math.inf:
            span = f"from {exact(least)} to {exact(most)}"
        raise ValueError(f"{name} must be {span}, got {value!r}")
    return float(value)


def exact(number: Any) -> str:
    """A number with all the digits that it needs, and no more."""
    return str(number).removesuffix(".0")


def rounding_error(lower: Any, upper: Any) -> Any:
    """How far outside its bounds arithmetic in the present precision may leave a number."""
    return 4 * np.finfo(jax.numpy.result_type(float)).eps * np.maximum(abs(lower), abs(upper))


def within(name: str, value: float, lower: float, upper: float) -> float:
    """`value`, put on a bound that it misses by a rounding error."""
    if not lower - rounding_error(lower, lower) <= value <= upper + rounding_error(upper, upper):
        raise ValueError(f"{name} must be from {exact(lower)} to {exact(upper)}, got {value!r}")
    return min(max(value, lower), upper)


def as_reals(value: Any) -> np.ndarray | None:
    """A float64 array of any kinds of real numbers, or None. A masked entry has no value."""
    array = value if isinstance(value, np.ndarray) else np.asarray(value)
    if array.dtype == object and all(map(_is_real, np.ma.compressed(array))):
        floats = [_as_float(item) for item in np.ma.filled(array, math.nan).flat]
        return np.reshape(np.array(floats, float), array.shape)
    if array.dtype.kind not in "biuf" and not jax.dtypes.issubdtype(array.dtype, np.floating):
        return None
    with np.errstate(over="ignore"):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))


def _is_real(item: Any) -> bool:
    is_complex = isinstance(item, numbers.Complex) and not isinstance(item, numbers.Real)
    return hasattr(item, "__float__") and np.ndim(item) == 0 and not is_complex


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def name_of(function: Any) -> str:
    """What its author calls a function."""
    while isinstance(function, functools.partial) and "__name__" not in vars(function):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def accepts(function: Any, count: int) -> bool:
    """Whether a function takes so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:  # it has no signature
        return True
    except TypeError:
        return False
    return True


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def unknown(what: str, value: Any, known: Sequence[str]) -> str:
    """A message about an unknown name, with a known one if that is a slip of the keys away."""
    typed = str(value).lower()
    slips = {name: _slips(typed, name.lower()) for name in known if len(typed) < 100}
    near = [name for name, count in slips.items() if count <= 1 + len(typed) // 8]
    # A short name is one slip from many, so its letters must all be right.
    near = [name for name in near if len(typed) > 3 or not Counter(typed) - Counter(name.lower())]
    near = near or [name for name in slips if sorted(name.lower()) == sorted(typed)]
    # Another number is another thing.
    near = [name for name in near if re.findall(r"\d+", name) == re.findall(r"\d+", typed)]
    hint = f"; did you mean {min(near, key=slips.__getitem__)!r}?" if near else "."
    return f"unknown {what} {value!r}{hint} Choose from: {', '.join(known)}"


def _slips(a: str, b: str) -> int:
    """The fewest letters to add, drop, change or swap with their neighbours."""
    counts = {(i, -1): i + 1 for i in range(-1, len(a))} | {(-1, j): j + 1 for j in range(len(b))}
    for i, j in np.ndindex(len(a), len(b)):
        ways = [counts[i - 1, j] + 1, counts[i, j - 1] + 1, counts[i - 1, j - 1] + (a[i] != b[j])]
        if i and j and (a[i], a[i - 1]) == (b[j - 1], b[j]):
            ways.append(counts[i - 2, j - 2] + 1)
        counts[i, j] = min(ways)
    return counts[len(a) - 1, len(b) - 1]


def one_of(what: str, value: Any, known: Iterable[str]) -> str:
    """Return the known name that `value` spells, in any letter case."""
    names = list(known)
    typed = value.strip().lower().replace("-", "_") if isinstance(value, str) else None
    if typed is None or typed not in names:
        raise ValueError(unknown(what, value, names))
    return typed


def first(mask: np.ndarray) -> int | None:
    """The first place in a vector where `mask` holds, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def as_key(key: Any) -> jax.Array:
    """Return a typed key, given a typed key, a legacy key or an int."""
    with jax.default_device(cpu()):
        return _typed_key(key)


def _typed_key(key: Any) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        # The runs may go to another device.
        if shape == () and not is_traced(key) and key.committed and not is_under_jit():
            words: Any = np.asarray(jax.random.key_data(key))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
        if shape == ():
            return key
    elif dtype == np.uint32 and shape in ((2,), (4,)):
        impl = "threefry2x32" if shape == (2,) else "rbg"
        return _typed_key(jax.random.wrap_key_data(key, impl=impl))
    elif isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**31) <= key < 2**32:  # without x64, JAX would silently drop the high bits
            raise ValueError(f"key must fit in 32 bits when it is an int, got {key}")
        if key >= 0 and _seeds_plainly():  # the same key, without a program to compile
            data: Any = np.array([0, key], np.uint32)
            return jax.random.wrap_key_data(data)
        return jax.random.key(int(key))
    elif shape == () and np.issubdtype(dtype, np.integer):
        return jax.random.key(key)
    given = f"an array of shape {shape}" if shape else repr(key)
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), or an int; got {given}")


def _seeds_plainly() -> bool:
    """Whether the key of a seed is that seed after a word of zeros."""
    config: Any = jax.config
    return config.jax_default_prng_impl == "threefry2x32" and not config.jax_random_seed_offset


def missing_extra(module: str, extra: str) -> ImportError:
    return ImportError(f'{module} is missing: in a clone of jaxpso, run pip install ".[{extra}]"')


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra) from error
