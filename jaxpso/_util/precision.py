"""What JAX's present precision can hold. XLA takes a subnormal number for 0."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

REMEDY = 'Turn on float64 with jax.config.update("jax_enable_x64", True)'
_FEWEST_STEPS = 1000  # with fewer numbers across a range, a search in it is visibly coarse
# What a TPU's compiler says of an operation that it lacks in 64 bits.
_NOT_ON_TPU = re.compile(r"to not contain X\W?64")


def explain_tpu(error: jax.errors.JaxRuntimeError) -> None:
    """Raise a clearer error if a TPU lacks an operation in float64."""
    if _NOT_ON_TPU.search(str(error)):
        raise ValueError(
            "a TPU only emulates float64, and cannot compile this job in it. Turn jax_enable_x64 "
            'off, set precision = "float32" in a study, or run on the CPU with JAX_PLATFORMS=cpu. '
            f"Its compiler said: {str(error).splitlines()[0][:300]}"
        ) from error


def inwards(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outermost floats between two ends. Ends that have none between them stay as they are."""
    low, high = _at_least(lower), -_at_least(-upper)
    return np.where(low <= high, low, lower), np.where(low <= high, high, upper)


def is_between_floats(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return _at_least(lower) > upper


def is_out_of_range(numbers: Any) -> np.ndarray:
    """Which of them become 0 or infinite."""
    info, size = _info(), np.abs(np.asarray(numbers, float))
    return ((size > 0) & (size < info.tiny)) | ((size > info.max) & (size < np.inf))


def is_narrow(lower: Any, upper: Any) -> np.ndarray:
    """Which ranges have too few floats in them. A single number is no range."""
    info = _info()
    size = np.maximum(np.abs(lower), np.abs(upper))
    step = np.maximum(np.ldexp(float(info.eps), np.frexp(size)[1] - 1), info.tiny)
    return (lower < upper) & (upper / _FEWEST_STEPS - lower / _FEWEST_STEPS < step)


def is_exact(numbers: Any) -> bool:
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.asarray(numbers, float).astype(_info().dtype)
    return bool((rounded == numbers).all() and not is_out_of_range(numbers).any())


def _at_least(numbers: np.ndarray) -> np.ndarray:
    info = _info()
    with np.errstate(over="ignore", under="ignore"):
        near = numbers.astype(info.dtype)
        near = np.where(near < numbers, np.nextafter(near, info.dtype.type(np.inf)), near)
    normal = np.where(near > 0, info.tiny, 0)
    return np.where(np.abs(near) < info.tiny, normal, near).astype(float)


def _info() -> Any:
    return np.finfo(jnp.result_type(float))
