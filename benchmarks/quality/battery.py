"""Write the library's random words to stdout, for a test battery.

python -m benchmarks.quality.battery all | dieharder -g 200 -a

The words are those of the reference cell's r1 and r2. The argument names the axis along which
neighbouring words differ, so that a battery sees any likeness between runs, steps or particles.
"""

import argparse
import contextlib
import functools
import itertools
import os
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.random import Rng

RUNS, STEPS, N, D = 30, 64, 40, 30
AXES = ("runs", "steps", "particles", "coordinates")


@functools.partial(jax.jit, static_argnames="axis")
def words(first_step: jax.Array, axis: int) -> jax.Array:
    def draw(run: jax.Array, step: jax.Array) -> jax.Array:
        rng = Rng.from_key(jax.random.fold_in(jax.random.key(0), run))
        return replace(rng, generation=step).bits("r1 r2", (N, D))

    steps = first_step + jnp.arange(STEPS, dtype=jnp.uint32)
    block = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(RUNS), steps)
    return jnp.moveaxis(block, axis, -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("axis", choices=[*AXES, "all"], help="'all' takes the axes in turn")
    chosen = parser.parse_args().axis
    axes = itertools.cycle(range(4) if chosen == "all" else [AXES.index(chosen)])
    with contextlib.suppress(BrokenPipeError):
        for step, axis in zip(itertools.count(0, STEPS), axes):
            sys.stdout.buffer.write(np.asarray(words(np.uint32(step), axis)).tobytes())
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing left to flush into


if __name__ == "__main__":
    main()
