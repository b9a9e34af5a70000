"""Searching in float64 while the user's own JAX code keeps its setting of float32."""

import contextlib
import contextvars
from collections.abc import Iterator

from jaxpso._compile import internals
from jaxpso._util.trees import in_float64

_IS_RAISED = contextvars.ContextVar("jaxpso has turned on float64", default=False)
_IS_FIXED = contextvars.ContextVar("the present precision was asked for by name", default=False)


@contextlib.contextmanager
def raised() -> Iterator[None]:
    """Turn on float64 for jaxpso, but not for the Python functions that it calls."""
    token = _IS_RAISED.set(_IS_RAISED.get() or not in_float64())
    try:
        with internals.enable_x64(True):
            yield
    finally:
        _IS_RAISED.reset(token)


@contextlib.contextmanager
def fixed(precision: str) -> Iterator[None]:
    """Compute in "float32" or "float64" and never raise that, as a study or a stored file asks."""
    token = _IS_FIXED.set(True)
    try:
        with internals.enable_x64(precision == "float64"):
            yield
    finally:
        _IS_FIXED.reset(token)


def can_be_raised() -> bool:
    """Whether JAX is in float32 only by its default."""
    return not in_float64() and not _IS_FIXED.get()


def is_users_setting_float64() -> bool:
    """Whether float64 is on for the user's own Python code."""
    return in_float64() and not _IS_RAISED.get()


@contextlib.contextmanager
def as_the_user_has_it() -> Iterator[None]:
    """Undo `raised`, for a call of the user's Python code."""
    if not _IS_RAISED.get():
        yield
        return
    token = _IS_RAISED.set(False)
    try:
        with internals.enable_x64(False):
            yield
    finally:
        _IS_RAISED.reset(token)
