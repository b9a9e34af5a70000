"""All use of `jax.extend`, `jax.interpreters` and `jax.experimental`, which any JAX may change.

Where they are not as we know them, `with_fallback` turns to the plain mode, which needs none.
"""

import importlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxpso._util.memory import TooLarge

T = TypeVar("T")

NEWEST = (0, 12)  # the last series of JAX that has passed the tests

OBSTACLE: str | None = None  # why the names below cannot be used
if jax.__version_info__[:2] > NEWEST:
    OBSTACLE = f"it does not know JAX {jax.__version__}"
else:
    try:
        from jax.experimental import serialize_executable  # noqa: F401
        from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive  # noqa: F401
        from jax.interpreters.batching import fancy_primitive_batchers  # noqa: F401
    except ImportError as missing:
        OBSTACLE = f"JAX {jax.__version__} has changed ({missing})"

_has_warned = False


def with_fallback(build: Callable[[bool], T], plain: bool = False) -> T:
    """Return `build(plain)`, or `build(True)` if only the plain mode can do it.

    A fault in the user's code fails both ways, and is raised as the plain mode meets it.
    """
    global _has_warned
    obstacle = OBSTACLE
    if not plain and obstacle is None:
        try:
            return build(False)
        except TooLarge:
            raise
        except Exception as error:
            obstacle = f"its own compiler could not handle this program ({error!r:.300})"
    built = build(True)
    if not plain and not _has_warned:
        _has_warned = True
        warnings.warn(
            f"jaxpso uses its plain mode, because {obstacle}. That is slower, and compiles at "
            'every call. Pass execution="plain" to choose it without this warning',
            stacklevel=2,
        )
    return built


def multihost() -> Any:
    """JAX's module for what several hosts do together."""
    return importlib.import_module("jax.experimental.multihost_utils")


def _public(home: Any, name: str, former_home: str) -> Any:
    return getattr(home if hasattr(home, name) else importlib.import_module(former_home), name)


# JAX 0.7 has these under other names.
enable_x64 = _public(jax, "enable_x64", "jax.experimental")
reshard = _public(jax.sharding, "reshard", "jax.experimental.pjit")
on_one_device: Any = getattr(jax.sharding, "make_single_device_sharding", None)
on_one_device = on_one_device or jax.sharding.SingleDeviceSharding
