"""Coordinate search, a batch at a time. Lengths are in box widths.

A batch holds a base point, and a step to each side of it in each of a few coordinates. The
next base takes all the steps that gained. On a separable function their gains add up; where they
do not, the search falls back on the best point that it has seen.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.methods import settled
from jaxpso.parts import Evidence, ProblemView, Rng, Score, Swarm, options, select, state
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.parts.method import (
    FEWEST_POINTS,
    Context,
    Feedback,
    Flag,
    Method,
    Proposal,
    Turn,
    first_sample,
    usual_batch,
)

_FIRST_STEP = 0.2
_SHRINK, _GROW = 0.02, 4  # the limits on a step, over the last one
_SHORTEST_JUMP, _LONGEST_JUMP = 0.01, 0.5
_IN_ORDER = 4  # one batch in so many, as a step in one coordinate changes what others promise
_DOUBT = 3  # the most that one visit lowers the logarithm of a promise
_GOLDEN_RATIO = 0.6180339887
_IDLE_PASSES = 40  # over all coordinates without a gain, after which an attempt is done
_PATIENT_TURN = 5  # in usual turns
_CYCLE = 2**16  # generations, whose numbers float32 multiplies exactly enough


class Visit(NamedTuple):
    """The coordinates of one batch."""

    coordinates: Array
    size: Array  # of their steps
    ends: Array  # their values ahead and behind
    jumps: Array  # the steps are long, to other minima
    in_order: Array  # they are the next ones, and not the most promising


@state
class Sweep:
    """What coordinate search knows of each coordinate."""

    x: Array  # the base
    steps: Array  # to where a parabola has put each coordinate's minimum; 0 before the first visit
    promise: Array  # the logarithm of what each may gain next
    cursor: Array  # the next coordinate
    phase: Array  # of the jumps' lengths, which fill their range evenly on a log scale

    @classmethod
    def at(cls, x: Array) -> Self:
        zero, unknown = jnp.zeros((), x.dtype), jnp.full_like(x, jnp.inf)
        return cls(x=x, steps=jnp.zeros_like(x), promise=unknown, cursor=jnp.int32(0), phase=zero)

    def moved(self, x: Array, problem: ProblemView) -> Self:
        """The sweep at another base. A coordinate that has come far is measured anew."""
        width = problem.box.width
        distance = jnp.where(width > 0, jnp.abs(x - self.x) / width, 0)
        has_jumped = distance >= _SHORTEST_JUMP
        steps = jnp.where(has_jumped, distance / 10, self.steps)
        return replace(self, x=x, steps=steps, promise=jnp.where(has_jumped, jnp.inf, self.promise))

    def visit(self, problem: ProblemView, rng: Rng, n: int, jumps: Array) -> Visit:
        """Choose the coordinates and their steps, for a batch of `n` points."""
        dim, box = len(self.x), problem.box
        k = _n_visited(n, dim)
        in_order = jumps | rng.every(_IN_ORDER)
        best = lax.top_k(self.promise.astype(jnp.float32), k)[1]
        coordinates = jnp.where(
            in_order, (self.cursor + jnp.arange(k, dtype=jnp.int32)) % dim, best
        )
        here, size, lower, upper, width = (
            lookup(each, coordinates) for each in (self.x, self.steps, *box, box.width)
        )
        # Each coordinate has a phase of its own, so that all sweeps gain about alike.
        phase = (self.phase + (coordinates % 101 * 37).astype(size.dtype) / 101) % 1
        jump = _LONGEST_JUMP * (_SHORTEST_JUMP / _LONGEST_JUMP) ** phase
        size = jnp.where(jumps, jump, jnp.where(size > 0, size, _FIRST_STEP))
        least = 2 * jnp.finfo(here.dtype).eps * jnp.abs(here)
        if problem.integer is not None:
            least = jnp.where(lookup(problem.integer, coordinates), 1, least)
        size = jnp.where(width > 0, jnp.maximum(size, least / width), 0)
        ends = jnp.clip(jnp.stack([here + size * width, here - size * width]), lower, upper)
        return materialize(Visit(coordinates, size, ends, jumps, in_order))

    def propose(self, visit: Visit) -> tuple[Array, Array]:
        """The base and the steps from it, and which of them to evaluate."""
        changed = jnp.pad(jnp.tile(visit.coordinates, 2), (1, 0), constant_values=-1)
        ends = jnp.pad(visit.ends.ravel(), (1, 0))
        x = jnp.where(changed[:, None] == jnp.arange(len(self.x)), ends[:, None], self.x)
        return x, (changed < 0) | (ends != lookup(self.x, jnp.maximum(changed, 0)))

    def learn(self, problem: ProblemView, visit: Visit, fx: Score, g: Array, fg: Score) -> Self:
        """Take the scores of `propose`'s points. `g` was the best point before them."""
        coordinates, size, ends, jumps, in_order = visit
        k, here = len(coordinates), lookup(self.x, coordinates)
        base, ahead, behind = fx[0], fx[1 : k + 1], fx[k + 1 : 2 * k + 1]
        end, score = select(ahead < behind, (ends[0], ahead), (ends[1], behind))
        gains = score < base
        origin = jnp.where(fg < base, g, self.x)
        x = origin.at[coordinates].set(jnp.where(gains, end, lookup(origin, coordinates)))

        a, b = ends - here
        to_a, to_b, to_end = (
            each.level(base) - base.level(base) for each in (ahead, behind, score)
        )
        bend = (to_a / a - to_b / b) / (a - b)
        to_vertex = jnp.abs((a - to_a / a / bend) / 2 - jnp.where(gains, end - here, 0))
        has_vertex = (bend > 0) & jnp.isfinite(to_vertex)
        # Without one, go further after a gain or on a plateau.
        blind = size * jnp.where(gains | (to_a == 0) | (to_b == 0), _GROW, 1 / _GROW)
        steps = jnp.where(has_vertex, to_vertex / lookup(problem.box.width, coordinates), blind)
        steps = jnp.clip(steps, _SHRINK * size, _GROW * size)
        steps = jnp.minimum(jnp.where(jumps, size / 10, steps), _LONGEST_JUMP * problem.box.span)
        # The least one falls with each visit, so coordinates that gain nothing take turns.
        was = lookup(self.promise, coordinates)
        promise = jnp.log(jnp.where(has_vertex & ~jumps, bend * to_vertex**2, jnp.abs(to_end)))
        least = jnp.where(was < jnp.inf, was - _DOUBT, jnp.log(jnp.finfo(x.dtype).tiny))
        promise = jnp.where(jnp.isfinite(promise) & (promise > least), promise, least)

        def noted(old: Array, new: Array) -> Array:
            return old.at[coordinates].set(jnp.where(jumps & ~gains, lookup(old, coordinates), new))

        cursor = self.cursor + k * in_order
        return replace(
            self,
            x=x,
            steps=noted(self.steps, steps),
            promise=noted(self.promise, promise),
            cursor=cursor % len(x),
            phase=(self.phase + (jumps & (cursor >= len(x))) * _GOLDEN_RATIO) % 1,
        )


@state
class CoordinateState(Swarm):
    """The state of `coordinate_search`. x and fx are the last batch."""

    sweep: Sweep

    def has_settled(self, evidence: Evidence) -> Any:
        return settled.has_settled(evidence, has_descended=False)


class CoordinateSearch(Method):
    """Steps along the coordinates: for nearly separable problems, also with kinks or many minima.

    A generation steps to both sides of the best point in several coordinates, and takes all the
    steps that gain. With f(x - h), f(x) and f(x + h) along one coordinate, its next step is the
    distance to the vertex of their parabola. The coordinates that promise most are visited most
    often. A jump is a step of 1% to 50% of the box, which may reach another minimum.

    Args:
        n_particles: The most points in a generation, two for each coordinate and one more. None is
            2 D + 1, up to 80.
        jumps: The share of the generations that jump.
    """

    name = "coordinate_search"

    n_particles: int = options.size(None, least=FEWEST_POINTS)
    jumps: float = options.number(0.25, most=1)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or max(min(2 * dim + 1, usual_batch(dim)), FEWEST_POINTS)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def first_state(
        self, problem: ProblemView, key: Array, max_evals: Any, x0: Any
    ) -> CoordinateState:
        sample = first_sample(problem, key, self.swarm_size(problem.dim), max_evals, x0)
        return self.prepare(sample, problem)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> CoordinateState:
        rows = 2 * _n_visited(len(swarm.x), problem.dim) + 1
        best = swarm.fx.argsort()[:rows]
        batch = replace(swarm.without("v", "p", "fp"), x=lookup(swarm.x, best), fx=swarm.fx[best])
        return batch.extend(CoordinateState, sweep=Sweep.at(swarm.g))

    def propose(self, swarm: CoordinateState, context: Context) -> Proposal:
        jumps = is_due(swarm.rng, self.jumps)
        visit = swarm.sweep.visit(context.problem, swarm.rng, len(swarm.fx.f), jumps)
        x, wanted = swarm.sweep.propose(visit)
        return Proposal(x, wanted, notes=(visit, swarm.g, swarm.ledger.fg))

    def learn(
        self, swarm: CoordinateState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> CoordinateState:
        visit, best_before, score_before = proposal.notes
        sweep = swarm.sweep.learn(
            context.problem, visit, feedback.scores, best_before, score_before
        )
        return replace(swarm, sweep=sweep)

    def begin(self, swarm: CoordinateState, context: Context, radius: Any) -> CoordinateState:
        sweep = Sweep.at(swarm.g)
        return replace(swarm, sweep=replace(sweep, steps=jnp.full_like(sweep.steps, radius)))

    def adopt(self, swarm: CoordinateState, context: Context) -> CoordinateState:
        return replace(swarm, sweep=swarm.sweep.moved(swarm.g, context.problem))

    def is_done(self, swarm: CoordinateState, context: Context) -> Flag:
        """Many passes over the coordinates have gained nothing."""
        dim = context.problem.dim
        batches_in_a_pass = math.ceil(dim / _n_visited(len(swarm.fx.f), dim))
        return swarm.stall > _IDLE_PASSES * batches_in_a_pass

    def ends_turn(self, swarm: CoordinateState, context: Context, turn: Turn) -> Flag:
        """Jumps gain seldom, so a turn of the usual length would often hide that they still do."""
        is_patient = (self.jumps == 1) & turn.gained_before & ~turn.has_gained
        return turn.spent >= jnp.where(is_patient, _PATIENT_TURN, 1) * turn.length


def is_due(rng: Rng, share: Any) -> Array:
    """Whether this generation is among a `share` of them that are spread evenly."""
    number = (rng.generation % _CYCLE).astype(float)
    return jnp.floor((number + 1) * share) > jnp.floor(number * share)


def _n_visited(rows: int, dim: int) -> int:
    """The number of coordinates that a batch of so many rows can visit."""
    return min((rows - 1) // 2, dim)
