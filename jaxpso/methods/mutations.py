"""Many small changes of one point at once, of which those that gain are then made together."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods import settled
from jaxpso.methods.annealing.moves import Family, Moves
from jaxpso.parts import Evidence, ProblemView, Rng, Score, Swarm, options, state
from jaxpso.parts.kernels import lookup
from jaxpso.parts.method import FEWEST_POINTS, Context, Feedback, Method, Proposal

_ANYWHERE = 0.6  # the share of the children that draw a coordinate anew
_SHORTEST, _LONGEST = 1e-3, 0.2  # the scales of the others' steps, in box widths
_RATE = 2  # the further bits that a mutation of a mask flips, on average
_IDLE_GENERATIONS = 50  # without a gain, before which its best point does not count as a minimum


@state
class MutationsState(Swarm):
    """The state of `mutations`."""

    parent: Array  # of the next generation: the best point, or one with several gains merged

    def has_settled(self, evidence: Evidence) -> Any:
        is_idle = evidence.xp.asarray(self.stall) >= _IDLE_GENERATIONS
        return is_idle & settled.has_settled(evidence, has_descended=False)


class Mutations(Method):
    """Random moves from the best point, mostly in one entry: for nearly separable problems.

    A generation evaluates a parent and many children. Each child changes one coordinate, or on a
    discrete space makes a move of `annealing`. The next parent takes all gaining changes that touch
    different entries. If it proves worse than the best point, the search goes back to that.

    Args:
        n_particles: The most points in a generation.
    """

    n_particles: int = options.size(64, least=FEWEST_POINTS)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> MutationsState:
        return swarm.without("v", "p", "fp").extend(MutationsState, parent=swarm.g)

    def propose(self, swarm: MutationsState, context: Context) -> Proposal:
        problem = context.problem
        n = self.n_particles
        parent = problem.rounded(swarm.parent)
        make = _in_one_coordinate if problem.encoding is None else _neighbours
        children = make(parent, n, problem, swarm.rng)
        rows = jnp.arange(n)
        x = jnp.where(rows[:, None] == 0, parent, problem.box.clip(children))
        return Proposal(x, rows < context.offered(n), notes=swarm.ledger.fg)

    def learn(
        self, swarm: MutationsState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> MutationsState:
        scores = feedback.scores
        has_failed = proposal.notes < scores[0]
        merged = _merged(proposal.x, scores)
        return replace(swarm, parent=jnp.where(has_failed, swarm.g, merged))

    def begin(self, swarm: MutationsState, context: Context, radius: Any) -> MutationsState:
        return replace(swarm, parent=swarm.g)

    def adopt(self, swarm: MutationsState, context: Context) -> MutationsState:
        return replace(swarm, parent=swarm.g, stall=jnp.zeros_like(swarm.stall))


def _in_one_coordinate(parent: Array, n: int, problem: ProblemView, rng: Rng) -> Array:
    """Children that each draw one coordinate anew, or take a step of a random scale in it."""
    box = problem.box
    coordinates = (rng.integers("first", (), problem.dim) + jnp.arange(n)) % problem.dim
    places, scales, lots = rng.uniform("values", (3, n, 1))
    steps = _LONGEST * (_SHORTEST / _LONGEST) ** scales * (2 * places - 1) * box.width
    if problem.integer is not None:
        steps = jnp.where(problem.integer, jnp.sign(steps) * jnp.ceil(jnp.abs(steps)), steps)
    values = jnp.where(lots < _ANYWHERE, problem.start_box.at(places), parent + steps)
    return jnp.where(coordinates[:, None] == jnp.arange(problem.dim), values, parent)


def _neighbours(parent: Array, n: int, problem: ProblemView, rng: Rng) -> Array:
    """Children by the moves of `annealing`, except its first, which needs a mate."""
    moves = Moves(problem)
    sizes = jnp.array([move.size for move in moves.all], jnp.int32)
    chosen = 1 + rng.integers("moves", (n,), len(sizes) - 1)
    numbers = rng.integers("neighbours", (n, 1), lookup(sizes, chosen)[:, None])
    rates = jnp.full((n, 1), _RATE / problem.dim, parent.dtype)
    mates = jnp.broadcast_to(parent, (n, problem.dim))
    return moves.children(chosen, Family(parent[None], mates, numbers, rates, rng))


def _merged(x: Array, scores: Score) -> Array:
    """The first row, with the changes of each better row that no still better one overlaps."""
    n = len(x)
    rank = jnp.where(scores < scores[0], scores.rank(), n)[:, None]
    is_changed = (x != x[0]) & (rank < n)
    best_rank = jnp.where(is_changed, rank, n).min(axis=0)
    is_overlapped = (is_changed & (rank > best_rank)).any(axis=1, keepdims=True)
    is_taken = is_changed & ~is_overlapped
    return jnp.where(is_taken.any(axis=0), jnp.where(is_taken, x, 0).sum(axis=0), x[0])
