"""Children of the archive's points, mostly by the moves that have lately gained most."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.methods.annealing import moves as discrete
from jaxpso.methods.fronts.base import FrontMethod, frame_of
from jaxpso.methods.fronts.frame import Frame, distances, neighbours
from jaxpso.parts import Archive, ProblemView, Rng, Swarm, pareto, state
from jaxpso.parts.genetic import polynomial_mutation, simulated_binary
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.parts.method import Context, Feedback, Proposal

_MEMORY = 0.9  # for each batch
_LARGEST_GAIN = 0.1  # of one child, so that a lucky one does not decide
_AT_ENDS = 0.1  # of the parents


class _Family(NamedTuple):
    """A row for each child."""

    x: Array  # its parent
    near: Array  # two points near that on the front
    far: Array  # any two points
    u: Array  # two uniform numbers
    z: Array  # normal numbers
    shaped: Array  # those with the covariance that CMA-ES has learnt
    is_chosen: Array  # a mask of one coordinate


def _along_the_front(family: _Family, problem: ProblemView, rng: Rng) -> Array:
    """Towards a neighbour, or away from it."""
    x, (a, b), _, u, *_ = family
    aside = (problem.n_objectives > 2) * (u[1] - 0.5) * (b - x)
    return x + (1.5 * u[0] - 0.5) * (a - x) + aside


def _crossover(family: _Family, problem: ProblemView, rng: Rng) -> Array:
    x, near, far, u, *_ = family
    child, _ = simulated_binary(rng, x, jnp.where(u[0] < 0.5, near[0], far[0]), problem.box, 15)
    return polynomial_mutation(rng, child, problem.box, 20, (u[1] < 0.5) / problem.dim)


def _difference(family: _Family, problem: ProblemView, rng: Rng) -> Array:
    x, near, far, u, *_ = family
    return x + (0.2 + 0.8 * u[0]) * jnp.where(u[1] < 0.5, near[0] - near[1], far[0] - far[1])


def _gaussian(family: _Family, problem: ProblemView, rng: Rng) -> Array:
    """From a hundredth of the distance to a neighbour up to that distance."""
    x, steps, width = family.x, family.shaped, problem.box.width
    apart = _longest(jnp.where(width > 0, (family.near[0] - x) / width, 0))
    length = jnp.where(apart > 0, apart, 0.1) * 0.01 ** family.u[0]
    return x + length / _longest(steps) * steps * width


def _one_coordinate(family: _Family, problem: ProblemView, rng: Rng) -> Array:
    """Half of the steps are long, and often end on a wall. The others span three decades."""
    x, u = family.x, family.u
    length = 0.5 * jnp.where(u[1] < 0.5, 1, 0.001 ** u[0]) * problem.box.width
    return jnp.where(family.is_chosen, x + length * family.z, x)


def _longest(steps: Array) -> Array:
    return jnp.abs(steps).max(axis=1, keepdims=True)


# With their least shares. The last seldom gains, but it finds missing parts of a front.
_MOVES = {_along_the_front: 0.05, _crossover: 0.05, _difference: 0.05, _gaussian: 0.05}
_MOVES[_one_coordinate] = 0.2
_DISCRETE_SHARE = 0.3  # of the moves that suit a discrete space, together


def _least_shares(problem: ProblemView) -> list[float]:
    count = 0 if problem.encoding is None else len(discrete.Moves(problem).all)
    return [*_MOVES.values(), *(_DISCRETE_SHARE / count for _ in range(count))]


def _discrete(family: _Family, problem: ProblemView, rng: Rng) -> list[Array]:
    """A random neighbour by each of those moves."""
    if problem.encoding is None:
        return []
    moves, x = discrete.Moves(problem), problem.rounded(family.x)
    own = discrete.Family(x, family.near[0], x, family.u[0] * 4 / problem.dim, rng)
    return [
        move.make(own._replace(number=rng.integers("neighbour", (len(x), 1), move.size)))
        for move in moves.all
    ]


@state
class BreedingState(Swarm):
    """The state of breeding, with an entry for each move."""

    gains: Array  # of its recent children
    counts: Array  # of those children


class Breeding(FrontMethod):
    """Children of the front's points: for spreading and refining a front.

    A child moves along the front, by crossover, by a difference, by a Gaussian step or in one
    coordinate. The Gaussian has the covariance that a CMA-ES of the same portfolio has learnt. The
    moves whose children have lately gained most are drawn most often.
    """

    def prepare(self, swarm: Swarm, problem: ProblemView) -> BreedingState:
        counts = jnp.ones(len(_least_shares(problem)), swarm.g.dtype)
        bare = swarm.without("v", "p", "fp")
        return bare.extend(BreedingState, gains=jnp.zeros_like(counts), counts=counts)

    def propose(self, swarm: BreedingState, context: Context) -> Proposal:
        rates = swarm.gains / swarm.counts
        least = np.array(_least_shares(context.problem), rates.dtype)
        earned = jnp.where(rates.sum() > 0, rates / rates.sum(), 1 / len(least))
        edges = jnp.cumsum(least + (1 - least.sum()) * earned)[:-1]
        moves = pareto.count(edges < swarm.rng.uniform("moves", (self.n_particles, 1)), axis=1)
        frame = frame_of(context)
        x = _children(context, frame, swarm.rng, moves)
        archive: Any = context.run.archive
        wanted = jnp.arange(len(x)) < context.offered(len(x))
        return Proposal(x, wanted, notes=(moves, frame, archive.f))

    def learn(
        self, swarm: BreedingState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> BreedingState:
        """A child that has entered the archive gains the margin by which no point dominated it."""
        moves, frame, front_before = proposal.notes
        archive: Any = context.run.archive
        f = feedback.scores.vector
        has_entered = pareto.count(pareto.covers(f[:, None], archive.f) & archive.live, axis=1) > 0
        margins = (frame.shares(front_before) - frame.shares(f)[:, None]).max(axis=2).min(axis=1)
        gains = jnp.where(has_entered & (margins > 0), jnp.minimum(margins, _LARGEST_GAIN), 0)
        is_by_move = moves == jnp.arange(len(swarm.gains))[:, None]
        return replace(
            swarm,
            gains=_MEMORY * swarm.gains + (is_by_move * gains).sum(axis=1),
            counts=_MEMORY * swarm.counts + is_by_move.sum(axis=1, dtype=gains.dtype),
        )


def _children(context: Context, frame: Frame, rng: Rng, moves: Array) -> Array:
    """A child of the archive's points by each of the `moves`."""
    problem = context.problem
    ledger = context.run
    archive: Any = ledger.archive
    shape = context.shape
    n = len(moves)
    rows, f = _parents(archive, frame, rng, n), frame.shares(archive.f)
    near = jnp.stack([neighbours(f, rows, rng, name) for name in ("near", "also near")])
    members = jnp.where(archive.live.any(), archive.x, ledger.g)
    x, near, far = materialize(
        tuple(lookup(members, each) for each in (rows, near, archive.drawn(rng, "far", (2, n))))
    )
    z, u = rng.normal("children", x.shape), rng.uniform("lengths", (3, n, 1))
    is_chosen = jnp.arange(problem.dim) == rng.integers("coordinate", (n, 1), problem.dim)
    family = _Family(x, near, far, u[:2], z, z if shape is None else shape(z), is_chosen)

    by_move = [move(family, problem, rng) for move in _MOVES] + _discrete(family, problem, rng)
    found = problem.box.clip(lax.select_n(jnp.broadcast_to(moves[:, None], x.shape), *by_move))
    # A child that would repeat its parent draws one coordinate anew.
    is_new = pareto.count(problem.rounded(found) != x, axis=1) > 0
    return jnp.where(is_new[:, None], found, jnp.where(is_chosen, problem.start_box.at(u[2]), x))


def _parents(archive: Archive, frame: Frame, rng: Rng, n: int) -> Array:
    """The archive's indices of `n` parents.

    Each is the less crowded of two random points, or now and then an end of the front.
    """
    rivals = archive.drawn(rng, "parents", (2, n))
    apart = distances(jnp.where(frame.proper[:, None], frame.shares(archive.f), jnp.inf), rivals)
    room = pareto.nearest(apart, apart > 0)[0]
    room = jnp.where(room < jnp.inf, room, 0)
    winners = jnp.where(room[1] > room[0], rivals[1], rivals[0])
    ends = lookup(lax.argmin(archive.f, 0, jnp.int32), rng.integers("end", (n,), len(frame.unit)))
    return materialize(jnp.where(rng.uniform("at ends", (n,)) < _AT_ENDS, ends, winners))
