"""The options that XLA gets."""

import enum
import functools
import os
from typing import Any

import jax

# JAX 0.10 would drop the fences of `materialize` before it fuses kernels.
_FOR_CPU: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# With 512-bit vectors JAX 0.10 gets arctan wrong, in the user's objective too. So they are only for
# the versions that have passed test_objectives_are_compiled_faithfully with them.
_WIDE = {"xla_cpu_prefer_vector_width": 512} if jax.__version_info__[:2] == (0, 12) else {}

# Each sum is then one kernel with what it adds up. That would change the rounding of long sums, and
# gives up a library's fast transcendental functions.
_PLAIN_SUMS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_QUICK: dict[str, Any] = _PLAIN_SUMS | {
    "xla_disable_hlo_passes": _PLAIN_SUMS["xla_disable_hlo_passes"] + ",small-while-loop-hoisting",
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False


class Tuning(enum.Enum):
    """The kind of a program, which decides the options for a CPU."""

    USUAL = enum.auto()
    ARITHMETIC = enum.auto()  # it has no long sums and no transcendental functions to speak of
    QUICK = enum.auto()  # it has hundreds of small kernels, which should compile soon
    ONCE = enum.auto()  # it is small and runs once, so only the time to compile it counts


def wanted(device: Any, tuning: Tuning) -> dict[str, Any]:
    if device.platform != "cpu":
        return {}
    if tuning is Tuning.ONCE:
        return _FOR_CPU | _QUICK | {"xla_backend_optimization_level": 0}
    if tuning is Tuning.QUICK:  # a level that the user has set stands
        is_set = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
        return _FOR_CPU | _QUICK | ({} if is_set else {"xla_backend_optimization_level": 2})
    return _FOR_CPU | _WIDE | (_PLAIN_SUMS if tuning is Tuning.ARITHMETIC else {})


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options only add speed, and XLA does not promise them, so they are tried first."""
    if not options or _work(tuple(options.items())):
        return options
    return dict(option for option in options.items() if _work((option,)))


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" not in str(error):
            raise
    # JAX 0.10 makes one kernel of a tiny loop, and fails if that has a fence.
    passes = options["xla_disable_hlo_passes"] + ",small-while-loop-hoisting"
    return lowered.compile({"xla_disable_hlo_passes": passes})


@functools.cache
def _work(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
