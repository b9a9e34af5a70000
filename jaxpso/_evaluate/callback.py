"""Calling Python functions from inside a program that the user compiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.python_function import is_host
from jaxpso._util.trees import in_float64


def call_back(problem: Problem, x: Array, wanted: Array) -> tuple[Array, Array]:
    """The value and the excess of each wanted row of `x`, as far as they come from Python."""
    dtype, x64 = x.dtype, in_float64()
    layout, f, constraints = problem.layout, problem.f, problem.conditions
    constrained = constraints is not None
    width = 2 + constrained * conditions.capacity(problem.dim)
    leaves, structure = jax.tree.flatten(problem.jax_args if is_host(f) else ())
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

    def callback(words: Any, wanted: Any, arrays: dict[int, Any]) -> np.ndarray:
        rows, wanted = np.array(words).view(dtype)[..., 0], np.asarray(wanted)
        numbers = np.full((*wanted.shape, width), np.nan, dtype)
        # Traced arguments may differ from run to run, so each run then gets its own call.
        for run in np.ndindex(wanted.shape[:-1]) if arrays else [()]:
            if not wanted[run].any():
                continue
            given = [np.asarray(arrays[i])[run] if i in arrays else a for i, a in enumerate(others)]
            bound = f.bind(args=structure.unflatten(given)) if leaves else f  # type: ignore[attr-defined]
            batch = Batch.of(rows[run], wanted[run], constrained)
            with jax.enable_x64(x64):
                Caller(layout, constraints, bound).fill(batch)
            numbers[run] = batch.spread(np.column_stack([batch.f, batch.excess]))
        return numbers[..., None].view(np.uint32)

    # Floats travel as 32-bit words: the callback's thread may not share this one's x64 setting.
    words = lax.bitcast_convert_type(x, jnp.uint32).reshape(*x.shape, -1)
    shape = jax.ShapeDtypeStruct((len(x), width, words.shape[-1]), jnp.uint32)
    words = jax.pure_callback(callback, shape, words, wanted, arrays, vmap_method="broadcast_all")
    numbers = lax.bitcast_convert_type(words, dtype).reshape(len(x), width)
    return numbers[:, 0], numbers[:, 1:]
