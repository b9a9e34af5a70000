"""Searching in float64 while the user's own JAX code keeps its setting of float32."""

import contextlib
import contextvars
from contextlib import AbstractContextManager
from typing import Self

from jaxpso._compile import internals
from jaxpso._util.trees import in_float64

_IS_RAISED = contextvars.ContextVar("jaxpso has turned on float64", default=False)
_IS_FIXED = contextvars.ContextVar("the present precision was asked for by name", default=False)


class _Precision(contextlib.ExitStack):
    """Sets JAX's precision and one of the flags above, for the length of a `with` block.

    It is no generator, because those cannot pass on an exception whose fields are frozen.
    """

    def __init__(self, is_float64: bool, flag: contextvars.ContextVar[bool], value: bool) -> None:
        super().__init__()
        self._is_float64 = is_float64
        self._flag = flag
        self._value = value

    def __enter__(self) -> Self:
        self.callback(self._flag.reset, self._flag.set(self._value))
        precision = internals.enable_x64(self._is_float64)
        precision.__enter__()
        self.callback(precision.__exit__, None, None, None)  # an older JAX's is a generator
        return self


def raised() -> AbstractContextManager[object]:
    """Turn on float64 for jaxpso, but not for the Python functions that it calls."""
    return _Precision(True, _IS_RAISED, _IS_RAISED.get() or not in_float64())


def fixed(precision: str) -> AbstractContextManager[object]:
    """Compute in "float32" or "float64" and never raise that, as a study or a stored file asks."""
    return _Precision(precision == "float64", _IS_FIXED, True)


def can_be_raised() -> bool:
    """Whether JAX is in float32 only by its default."""
    return not in_float64() and not _IS_FIXED.get()


def is_users_setting_float64() -> bool:
    """Whether float64 is on for the user's own Python code."""
    return in_float64() and not _IS_RAISED.get()


def as_the_user_has_it() -> AbstractContextManager[object]:
    """Undo `raised`, for a call of the user's Python code."""
    return _Precision(False, _IS_RAISED, False) if _IS_RAISED.get() else contextlib.nullcontext()
