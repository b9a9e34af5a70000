"""`packed`: several variants side by side, whose wanted points fill a batch of a fixed width."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Evaluation, ProblemView, Traits, Variant, options, pareto, select, state
from jaxpso.parts.kernels import lookup
from jaxpso.parts.method import FEWEST_POINTS, Feedback, Flag, Proposal
from jaxpso.recipes import batches
from jaxpso.recipes.combinator import CombinatorState, check_one_share_each, checked_shares
from jaxpso.recipes.node import Scope, Start
from jaxpso.recipes.parallel import Parallel, ParallelState

_MEMORY = 0.8  # of a member's record of gains, for each generation
_LEAST_WEIGHT = 0.4  # of a member that has long gained nothing, over that of one that always gains
_PERIOD = 5  # generations, after which the members are told of the best point


def packed(*members: Any, shares: Any, n_particles: int) -> Variant:
    """A variant whose members all take every generation, and fill a batch of `n_particles` points.

    Each member is offered rows by its share, and more of them while it gains. The last one gets all
    that the others have left, so it should have room for nearly all. A gradient by autodiff takes
    the place of a row. With one objective, the members are told of the best point in every fifth
    generation.

    Args:
        *members: Methods, or crowds of them. `crowd`, `elastic_cma_es`, `mutations` and `breeding`
            keep to the rows on offer. Any other takes what it needs, so put it first.
        shares: The usual share of the rows for each member.
        n_particles: The evaluations in a generation.
    """
    return Packed(members=members, shares=shares, n_particles=n_particles)


@state
class PackedState(ParallelState):
    """The state of members that share the rows of a batch."""

    gains: Array  # for each member, the share of the recent generations in which it has gained
    last_rows: Array  # the first and the end of the last member's rows in the last batch

    def sample_rows(self, n: int) -> Flag:
        first, end = self.last_rows
        return (first <= jnp.arange(n)) & (jnp.arange(n) < end)


class _Packing(NamedTuple):
    """How the members' proposals went into the batch."""

    joined: Proposal  # all their rows, one member after another
    places: Array  # in the batch, of those rows that are wanted


class Packed(Parallel):
    """The combinator that `packed` makes."""

    n_particles: int = options.size(FEWEST_POINTS, least=FEWEST_POINTS)
    shares: tuple[Any, ...] = options.option((), checked_shares, static=False)

    def check(self) -> None:
        check_one_share_each(self.shares, self.members)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles

    def resized(self, n_particles: int) -> Variant:
        return replace(self, n_particles=n_particles)

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        """Like a staged variant it has many small kernels, and is slow to compile."""
        return self.traits._replace(staged=True, local_search=False), self.n_particles

    def size(self, problem: ProblemView) -> int:
        return self.n_particles

    def first_count(self) -> int:
        return self.n_particles

    def started(self, members: list[Any], start: Start, scope: Scope) -> PackedState:
        return PackedState(
            **vars(super().started(members, start, scope)),
            gains=jnp.ones(len(members), start.x.dtype),
            last_rows=jnp.zeros(2, jnp.int32),
        )

    def scopes(self, state: PackedState, scope: Scope) -> list[Scope]:  # type: ignore[override]
        """The members share one budget, as the batch limits what they spend."""
        if (distribution := state.distribution) is not None:
            scope = scope._replace(context=scope.context._replace(shape=distribution.shape))
        scope = scope._replace(is_beside=True)
        return [scope.for_member(number, scope.turn) for number in range(len(self.members))]

    def propose(self, state: PackedState, scope: Scope) -> tuple[PackedState, Proposal]:
        problem = scope.problem
        weights = jnp.array(self.shares) * (_LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * state.gains)
        free = jnp.int32(self.n_particles)
        proposals: list[Any] = []
        for number, node, own in self.taking_part(self.scopes(state, scope)):
            rows = (free * (weights[number] / weights[number:].sum())).astype(jnp.int32)
            own = own._replace(context=own.context._replace(rows=rows))
            member, proposal = node.propose(state.members[number], own)
            state = state.with_member(number, member)
            proposals.append(proposal)
            price = node.size(problem) if proposal is None else proposal.price(problem)
            free = jnp.maximum(free - price, 0)

        joined: Any = batches.side_by_side(proposals)
        places = jnp.cumsum(joined.mask, dtype=jnp.int32) - 1
        count = places[-1] + 1
        (sources,) = jnp.nonzero(joined.mask, size=self.n_particles, fill_value=0)
        first_of_last = count - proposals[-1].mask.sum(dtype=jnp.int32)
        return replace(state, last_rows=jnp.stack([first_of_last, count])), Proposal(
            lookup(joined.x, sources),
            jnp.arange(self.n_particles) < jnp.minimum(count, scope.left),
            notes=_Packing(joined, places),
            is_sample=joined.is_sample,
            is_leading=False,
        )

    def learn(
        self, state: PackedState, proposal: Any, feedback: Any, run: Any, scope: Scope
    ) -> tuple[PackedState, Any]:
        joined, places = proposal.notes
        before = state
        feedback = _unpacked(feedback, joined.mask, places)
        state, run = super().learn(state, joined, feedback, run, scope)
        have_gained = self._have_gained(before, state, joined.notes, feedback, run)
        gains = _MEMORY * state.gains + (1 - _MEMORY) * have_gained
        return replace(state, gains=select(scope.turn, gains, state.gains)), run

    def schedule(  # type: ignore[override]
        self, before: PackedState, state: PackedState, scope: Scope, scopes: list[Scope]
    ) -> PackedState:
        state = super().schedule(before, state, scope, scopes)  # type: ignore[assignment]
        if scope.problem.n_objectives > 1:
            return state
        return select(scope.rng.every(_PERIOD), self.passed_on(state, scope), state)

    def _have_gained(
        self,
        before: CombinatorState,
        after: CombinatorState,
        proposals: tuple[Proposal, ...],
        feedback: Feedback,
        run: Any,
    ) -> Array:
        """For each member, whether it has bettered its own best point, or added to the front."""
        if (archive := run.ledger.archive) is None:
            pairs = zip(before.members, after.members, strict=True)
            return jnp.array([new.account.score < old.account.score for old, new in pairs])
        is_kept = pareto.covers(feedback.scores.vector[:, None], archive.f) & archive.live
        have_entered = pareto.count(is_kept, axis=1) > 0
        found = []
        for proposal in proposals:
            own, have_entered = jnp.split(have_entered, [len(proposal.x)])
            found.append(own.any())
        return jnp.array(found)


def _unpacked(feedback: Feedback, wanted: Array, places: Array) -> Feedback:
    """The feedback on a batch, with a row again for each row of the members."""
    width = len(feedback.counted)
    rows = jnp.clip(places, 0, width - 1)
    # A request that was joined with another member's may have had derivatives.
    values = feedback._replace(found=Evaluation(feedback.found.outputs, feedback.found.constraints))
    scores, found, counted = jax.tree.map(lambda leaf: lookup(leaf, rows), values)
    counted &= wanted & (places < width)
    outputs = jnp.where(counted[:, None], found.outputs, jnp.nan)
    scores = select(counted, scores, scores.worst())
    return Feedback(scores, found._replace(outputs=outputs), counted)
