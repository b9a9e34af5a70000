"""Coordinate search, a batch at a time. Lengths are in box widths.

A batch holds a base point, and a step to each side of it in each of the next few coordinates. The
next base takes all the steps that gained. On a separable function their gains add up; where they
do not, the search falls back on the best point that it has seen.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, Score, select, state
from jaxpso.parts.kernels import lookup, materialize

_FIRST_STEP = 0.2
_SHRINK, _GROW = 0.02, 4  # the limits on a step, over the last one
_SHORTEST_JUMP, _LONGEST_JUMP = 0.004, 0.5
_GOLDEN_RATIO = 0.6180339887


@state
class Sweep:
    x: Array  # the base
    steps: Array  # to where a parabola has put each coordinate's minimum; 0 before the first visit
    cursor: Array  # the next coordinate
    phase: Array  # of the jumps' lengths, which fill their range evenly on a log scale

    @classmethod
    def at(cls, x: Array) -> Self:
        zero = jnp.zeros((), x.dtype)
        return cls(x=x, steps=jnp.zeros_like(x), cursor=jnp.int32(0), phase=zero)

    def propose(self, problem: ProblemView, n: int, jumps: Any) -> tuple[Array, Array]:
        """`n` points, and which of them to evaluate. `jumps` are long steps, to other minima."""
        coordinates, _, ends = self._visit(problem, n, jumps)
        padding = 1, n - 1 - ends.size
        changed = jnp.pad(jnp.tile(coordinates, 2), padding, constant_values=-1)
        ends = jnp.pad(ends.ravel(), padding)
        x = jnp.where(changed[:, None] == jnp.arange(len(self.x)), ends[:, None], self.x)
        differs = (changed >= 0) & (ends != lookup(self.x, jnp.maximum(changed, 0)))
        return x, differs | (jnp.arange(n) == 0)

    def learn(self, problem: ProblemView, fx: Score, jumps: Any, g: Array, fg: Score) -> Self:
        """Take the scores of `propose`'s points. `g` was the best point before them."""
        coordinates, size, ends = self._visit(problem, len(fx.f), jumps)
        k, here = len(coordinates), lookup(self.x, coordinates)
        base, ahead, behind = fx[0], fx[1 : k + 1], fx[k + 1 : 2 * k + 1]
        end, score = select(ahead < behind, (ends[0], ahead), (ends[1], behind))
        gains = score < base
        origin = jnp.where(fg < base, g, self.x)
        x = origin.at[coordinates].set(jnp.where(gains, end, lookup(origin, coordinates)))

        a, b = ends - here
        to_a, to_b = ((side.level(base) - base.level(base)) for side in (ahead, behind))
        bend = (to_a / a - to_b / b) / (a - b)
        vertex = (a - to_a / a / bend) / 2
        wanted = jnp.abs(vertex - jnp.where(gains, end - here, 0))
        wanted /= lookup(problem.box.width, coordinates)
        # Without a parabola, go further after a gain or on a plateau.
        is_flat = (to_a == 0) | (to_b == 0)
        blind = size * jnp.where(gains | is_flat, _GROW, 1 / _GROW)
        steps = jnp.where((bend > 0) & jnp.isfinite(wanted), wanted, blind)
        steps = jnp.clip(steps, _SHRINK * size, _GROW * size)
        kept = lookup(self.steps, coordinates)
        steps = jnp.where(jumps, jnp.where(gains, size / 10, kept), steps)
        steps = jnp.minimum(steps, _LONGEST_JUMP * problem.box.span)

        cursor = self.cursor + k
        return replace(
            self,
            x=x,
            steps=self.steps.at[coordinates].set(steps),
            cursor=cursor % len(x),
            phase=(self.phase + (jumps & (cursor >= len(x))) * _GOLDEN_RATIO) % 1,
        )

    def _visit(self, problem: ProblemView, n: int, jumps: Any) -> tuple[Array, Array, Array]:
        """The coordinates of a batch of `n`, their steps, and their values on either side."""
        dim, box = len(self.x), problem.box
        coordinates = (self.cursor + jnp.arange(min((n - 1) // 2, dim), dtype=jnp.int32)) % dim
        here, size, lower, upper, width = (
            lookup(each, coordinates) for each in (self.x, self.steps, *box, box.width)
        )
        jump = _LONGEST_JUMP * (_SHORTEST_JUMP / _LONGEST_JUMP) ** self.phase
        size = jnp.where(jumps, jump, jnp.where(size > 0, size, _FIRST_STEP))
        if problem.integer is not None:
            size = jnp.where(lookup(problem.integer, coordinates), jnp.maximum(size, 1 / width), size)
        size = jnp.where(width > 0, jnp.maximum(size, _rounding(here) / width), 0)
        ends = jnp.clip(here + jnp.array([[1], [-1]]) * size * width, lower, upper)
        return materialize((coordinates, size, ends))


def _rounding(x: Array) -> Array:
    return 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)
