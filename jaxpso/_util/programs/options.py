"""The options that XLA gets."""

import functools
from typing import Any

import jax

# JAX 0.10 would drop the fences of `materialize` before it fuses kernels.
_FOR_CPU: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# With 512-bit vectors JAX 0.10 gets arctan wrong, in the user's objective too. So they are only for
# the versions that have passed test_objectives_are_compiled_faithfully with them.
if jax.__version_info__[:2] == (0, 12):
    _FOR_CPU["xla_cpu_prefer_vector_width"] = 512


def wanted(device: Any) -> dict[str, Any]:
    return _FOR_CPU if device.platform == "cpu" else {}


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options only add speed, and XLA does not promise them, so they are tried first."""
    return options if not options or _work(tuple(options.items())) else {}


@functools.cache
def _work(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
