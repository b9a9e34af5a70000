"""All use of `jax.extend`, `jax.interpreters` and `jax.experimental`, which any JAX may change.

Where they are not as we know them, `with_fallback` turns to the plain mode, which needs none.
"""

import functools
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxpso._util.memory import TooLarge

T = TypeVar("T")

NEWEST = (0, 12)  # the last series of JAX that has passed the tests; a newer one gets a self-test

_MISSING: str | None = None  # why the names below cannot be used
try:
    from jax.experimental import serialize_executable  # noqa: F401
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive  # noqa: F401
    from jax.interpreters.batching import fancy_primitive_batchers  # noqa: F401
except ImportError as missing:
    _MISSING = f"JAX {jax.__version__} has changed ({missing})"

_has_warned = False


@functools.cache
def obstacle() -> str | None:
    """Why only the plain mode can be used with the installed JAX, or None if all modes can."""
    if _MISSING is not None or jax.__version_info__[:2] <= NEWEST:
        return _MISSING
    from jaxpso._compile.selftest import require_working_compiler  # it stands on this module

    try:
        # Another thread is free of any transformation or setting that the caller is in.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(require_working_compiler).result()
    except Exception as error:
        return f"JAX {jax.__version__} has failed the self-test of its compiler ({error!r:.300})"
    return None


def with_fallback(build: Callable[[bool], T], plain: bool = False) -> T:
    """Return `build(plain)`, or `build(True)` if only the plain mode can do it.

    A fault in the user's code fails both ways, and is raised as the plain mode meets it.
    """
    global _has_warned
    reason = None if plain else obstacle()
    if not plain and reason is None:
        try:
            return build(False)
        except TooLarge:
            raise
        except Exception as error:
            reason = f"its own compiler could not handle this program ({error!r:.300})"
    built = build(True)
    if not plain and not _has_warned:
        _has_warned = True
        warnings.warn(
            f"jaxpso uses its plain mode, because {reason}. That is slower, and compiles at "
            'every call. Pass execution="plain" to choose it without this warning',
            stacklevel=2,
        )
    return built


def multihost() -> Any:
    """JAX's module for what several hosts do together."""
    return importlib.import_module("jax.experimental.multihost_utils")


def trace_state() -> Any:
    """A token of the innermost trace. Inside a branch or a loop it differs from that outside."""
    return _public(
        importlib.import_module("jax.extend.core"), "get_opaque_trace_state", "jax.core"
    )(None)


def _public(home: Any, name: str, former_home: str) -> Any:
    return getattr(home if hasattr(home, name) else importlib.import_module(former_home), name)


# JAX 0.7 has these under other names.
enable_x64 = _public(jax, "enable_x64", "jax.experimental")
reshard = _public(jax.sharding, "reshard", "jax.experimental.pjit")
on_one_device: Any = getattr(jax.sharding, "make_single_device_sharding", None)
on_one_device = on_one_device or jax.sharding.SingleDeviceSharding
