"""The options that XLA gets."""

import enum
import functools
import os
from typing import Any

import jax

_PASSES = "xla_disable_hlo_passes"
_NO_HOISTING = ",small-while-loop-hoisting"
# JAX 0.10 would drop the fences of `materialize` before it fuses kernels.
_FOR_CPU: dict[str, Any] = {_PASSES: "cse_barrier_expander"}
# With 512-bit vectors JAX 0.10 gets arctan wrong, in the user's objective too. So they are only for
# the versions that have passed test_objectives_are_compiled_faithfully with them.
_WIDE = {"xla_cpu_prefer_vector_width": 512} if jax.__version_info__[:2] == (0, 12) else {}

# Each sum is then one kernel with what it adds up. That would change the rounding of long sums, and
# gives up a library's fast transcendental functions.
_PLAIN_SUMS: dict[str, Any] = {
    _PASSES: "cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_QUICK: dict[str, Any] = _PLAIN_SUMS | {
    "xla_llvm_disable_expensive_passes": True,
    # Kernels then share buffers, and so run in turn without waking other threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_UNHOISTED = {_PASSES: _PLAIN_SUMS[_PASSES] + _NO_HOISTING}
if jax.__version_info__ < (0, 11):
    _QUICK |= _UNHOISTED | {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


class Tuning(enum.Enum):
    """The kind of a program, which decides the options for a CPU."""

    USUAL = enum.auto()
    ARITHMETIC = enum.auto()  # it has no long sums and no transcendental functions to speak of
    QUICK = enum.auto()  # it has hundreds of small kernels, which should compile soon
    HASTY = enum.auto()  # it runs once, or for less time than its call takes


def wanted(device: Any, tuning: Tuning) -> dict[str, Any]:
    if device.platform != "cpu":
        return {}
    if tuning is Tuning.HASTY:
        return _FOR_CPU | _QUICK | _UNHOISTED | _UNOPTIMISED
    if tuning is Tuning.QUICK:  # a level that the user has set stands
        is_set = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
        return _FOR_CPU | _WIDE | _QUICK | ({} if is_set else {"xla_backend_optimization_level": 1})
    return _FOR_CPU | _WIDE | (_PLAIN_SUMS if tuning is Tuning.ARITHMETIC else {})


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """The options only add speed, and XLA may cease to know one, which is then dropped."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = dict(option for option in options.items() if _is_known(option))
        # JAX 0.10 makes one kernel of a tiny loop, and fails if that has a fence.
        if "opt-barrier" in str(error) and _NO_HOISTING not in known[_PASSES]:
            known[_PASSES] += _NO_HOISTING
        if known == options:
            raise
    return compiled(lowered, known)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
