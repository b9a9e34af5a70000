"""A line search that needs values only, since a gradient may cost D evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Ledger, ProblemView, Score, repeat, select

_MAX_TRIES = 20
_TOLERANCE = 0.1  # on the step's length; DFP needs it this tight


class _Line(NamedTuple):
    ledger: Ledger
    x: Array
    fx: Score
    length: Array
    tries_left: Array


def line_search(
    ledger: Ledger, problem: ProblemView, x: Array, fx: Score, step: Array, slope: Array
) -> tuple[Ledger, Array, Score]:
    """The best point found on the path x + t step, bent along the walls, starting with t = 1.

    Each next t is the vertex of the parabola with `slope` at 0 that passes through the last value.
    """

    def attempt(line: _Line) -> _Line:
        t = line.length
        trial = problem.box.clip(x + t * step)
        ledger, f = line.ledger.evaluate_one(problem, trial)
        bend = f.level(fx) - fx.level(fx) - slope * t
        factor = jnp.where(bend <= 0, 4, jnp.nan_to_num(-slope * t / (2 * bend)))
        better = f < line.fx
        factor = jnp.clip(factor, 0.1, jnp.where(better, 4, 0.5))
        done = jnp.where(better, jnp.abs(factor - 1) < _TOLERANCE, line.fx < fx)
        done |= (trial == x).all()
        best = select(better, (trial, f), (line.x, line.fx))
        return _Line(ledger, *best, t * factor, jnp.where(done, 0, line.tries_left - 1))

    downhill = (slope < 0) & jnp.isfinite(slope) & jnp.isfinite(step).all()
    tries = jnp.where(downhill, _MAX_TRIES, 0).astype(jnp.int32)
    start = _Line(ledger, x, fx, jnp.ones((), x.dtype), tries)
    return repeat(lambda line: (line.tries_left > 0) & (line.ledger.left > 0), attempt, start)[:3]
