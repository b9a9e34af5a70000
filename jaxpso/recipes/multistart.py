"""`memetic`: descents from many starts, beside a global search whose finds they refine."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods import settled
from jaxpso.methods.levenberg.method import LevenbergMarquardt, RestartedState
from jaxpso.methods.sqp import SQP, Units
from jaxpso.methods.sqp.method import NEAR
from jaxpso.parts import Evidence, ProblemView, Score, Variant, options, select, state
from jaxpso.parts.kernels import materialize
from jaxpso.parts.method import Flag
from jaxpso.recipes import kinks
from jaxpso.recipes.combinator import Combinator, CombinatorState
from jaxpso.recipes.kinks import AT_KINKS, DESCENT, SEARCH
from jaxpso.recipes.leaves import MethodLeaf
from jaxpso.recipes.node import Scope, Start, both, either

_SAME = 1e-3  # in box widths: minima this close count as one
_SURE = 3  # at this `confidence`, only the opening allowance is left for random starts
_OVERDRAFT = 1.5  # times the allowance, at which a descent that does not lead is cut short
_PERIOD = 20  # generations between two chances for a random start
_LAST_STEPS = 15  # of the last descent, beside two for each coordinate

# With autodiff, descents first get a trial of basin hopping. It is limited in starts, as a step
# takes a generation, and many small basins are better left to a population.
_TRIAL_STARTS, _TRIAL_STARTS_PER_COORDINATE = 20, 2
_TRIAL_SHARE = 0.85  # of the budget, at most
_TRIAL_SURE = 25  # the `confidence` that ends hopping. It is high, as a short hop often comes back
# They hop on if the global search has not beaten them in so many evaluations for each coordinate.
# They then get a multiple of what it spends, or of what the run had spent at their last gain.
_SEARCH_TRIAL = 500
_HOPPING_MULTIPLE = 3
_STEP_EVALUATIONS = 2  # a value and its gradient

# A descent that leads is paused after this share of the budget, or after so many evaluations for
# each coordinate if that is more. The global search then gets as many, and often overtakes it.
_LONGEST_SHARE = 0.1
_LONGEST_TURN = 150


def memetic(
    descent: Any,
    search: Any,
    at_kinks: Any = None,
    *,
    opening: float = 0.04,
    least: float = 50.0,
    unbeaten: float = 0.2,
    late: float = 1.0,
) -> Variant:
    """A variant that opens with descents, and then lets them refine what a global search finds.

    Further descents begin at random points, as far as their allowance goes. For that allowance a
    gradient counts as D evaluations, however it was found. Without constraints, descents of `sqp`
    by autodiff first get 20 + 2 D starts beyond it, and more if the search does not beat them.

    Args:
        descent: `sqp` or `levenberg`.
        search: The global search. Each time that it restarts, a descent may refine its best point.
        at_kinks: A method such as `adam`. It gets a turn at the best point when a descent of `sqp`
            has ended there on a slope, or has been paused.
        opening: The share of the budget that descents may spend from the start.
        least: Raises that allowance to `least` x D evaluations, up to half the budget.
        unbeaten: The further share of the evaluations so far that they may spend, while the global
            search has done no better than they have.
        late: The evaluations that descents earn for each one that the search spends after the
            phase of its `with_phase` has ended.
    """
    members = (descent, search) if at_kinks is None else (descent, search, at_kinks)
    return Memetic(members=members, opening=opening, least=least, unbeaten=unbeaten, late=late)


@state
class MemeticState(CombinatorState):
    """The state of descents beside a global search."""

    effort: Array  # what all descents have spent of their allowance
    polishes: Array  # whether the present descent began at a point that the global search found
    anchor: Array  # the best point when it began
    before: Score  # and the score of that point
    pauses_at: Array  # the evaluations after which it must let the global search go on
    resumes_at: Array  # those after which it goes on if it has been paused, or else 0
    polished: Score  # the best score when the last descent that led to it ended
    found: Score  # as `polished`, but without help from the global search
    confidence: Array  # gains 1 when a random start comes back to the best point, or else loses 2
    late: Array  # the evaluations of the global search since it has only repeated itself
    # The first two are None unless descents may hop, and the last without a method for kinks.
    n_descents: Array | None = None  # that have ended
    gained_at: Array | None = None  # the evaluations at which descents last bettered `found`
    kinks_wait_until: Array | None = None  # the evaluations before the next turn at a kink

    @property
    def leads(self) -> Array:
        """Whether the present descent has the best point."""
        return self.polishes | (self.account.score < self.before)

    def has_settled(self, evidence: Evidence) -> Any:
        descents = self.members[DESCENT].swarm
        if isinstance(descents, RestartedState):
            has_ended = ~evidence.xp.asarray(descents.restarts.is_improving)
            has_descended = has_ended & evidence.is_best(self.polished.f)
        else:
            has_descended = descents.has_settled(evidence)
        return settled.has_settled(evidence, has_descended)


class Memetic(Combinator):
    """The combinator that `memetic` makes."""

    opening: float = options.number(0.04, most=1)
    least: float = options.number(50.0)
    unbeaten: float = options.number(0.2)
    late: float = options.number(1.0)

    def check(self) -> None:
        if not isinstance(descent := self.members[DESCENT], SQP | LevenbergMarquardt):
            raise TypeError(f"the descent of memetic must be sqp or levenberg, got {descent.name}")
        if self._has_method_at_kinks and self._is_fit:
            raise TypeError("at_kinks needs sqp as the descent of memetic, got levenberg")

    def started(self, members: list[Any], start: Start, scope: Scope) -> MemeticState:
        worst = start.score.worst()
        # A step under constraints takes many solves, however cheap its gradient is.
        may_hop = self._tries_autodiff(scope.problem) and not scope.problem.constrained
        state = MemeticState(
            **CombinatorState.fields_at(start, members),
            effort=jnp.zeros_like(worst.f),
            polishes=jnp.zeros((), bool),
            anchor=start.x,
            before=worst,
            pauses_at=scope.spent + self._longest_turn(scope),
            resumes_at=jnp.int32(0),
            polished=worst,
            found=worst,
            confidence=jnp.int32(_SURE - 1),
            late=jnp.int32(0),
            n_descents=jnp.int32(0) if may_hop else None,
            gained_at=jnp.int32(0) if may_hop else None,
            kinks_wait_until=jnp.int32(0) if self._has_method_at_kinks else None,
        )
        can_move = Units.of(scope.problem).movable
        return replace(state, turn=jnp.where(can_move, jnp.int32(DESCENT), jnp.int32(SEARCH)))

    def passed_on(self, state: MemeticState, scope: Scope) -> MemeticState:
        """The global search goes on from the point. A descent must not take it for its own gain."""
        search = self.nodes(scope.problem)[SEARCH]
        adopted = search.adopt(state.members[SEARCH], state.account, scope)
        return replace(state.with_member(SEARCH, adopted), before=state.account.score)

    def schedule(
        self, before: MemeticState, state: MemeticState, scope: Scope, scopes: list[Scope]
    ) -> MemeticState:
        nodes = self.nodes(scope.problem)
        descended = scopes[DESCENT].turn
        searched = scopes[SEARCH].turn
        state = replace(state, is_done=jnp.zeros((), bool))
        search_restarts: Flag = False
        if descended is not False:
            after = self._after_descent(before, state, scope, scopes[DESCENT])
            if self._has_method_at_kinks:
                may_begin = self._has_autodiff(after) & ~self._is_closing(scope)
                after = kinks.with_turn_begun(after, nodes[AT_KINKS], scopes[AT_KINKS], may_begin)
            state = select(descended, after, state)
        if self._has_method_at_kinks and (own := scopes[AT_KINKS]).turn is not False:
            after = kinks.with_turn_ended(state, nodes[AT_KINKS], own, self._is_closing(scope))
            state = select(own.turn, after, state)
        if searched is not False:
            search = nodes[SEARCH]
            search_restarts = both(searched, search.is_done(state.members[SEARCH], scope))
            is_late = both(searched, search.is_exhausted(before.members[SEARCH], scope))
            spent = state.account.n_evals - before.account.n_evals
            is_done = jnp.asarray(both(is_late, search_restarts))
            state = replace(state, late=state.late + is_late * spent, is_done=is_done)
        may_scatter = either(either(descended, search_restarts), scope.rng.every(_PERIOD))
        return self._with_next_descent(state, scope, scopes[DESCENT], may_scatter, search_restarts)

    def _after_descent(
        self, before: MemeticState, state: MemeticState, scope: Scope, own: Scope
    ) -> MemeticState:
        """Charge a descent's generation to the allowance, and end its turn if it is over."""
        node = self.nodes(scope.problem)[DESCENT]
        member = state.members[DESCENT]
        effort = state.effort + self._effort(before, state)
        # The trial of basin hopping leaves no debt.
        affordable = jnp.maximum(state.effort, self._allowance(state, scope))
        effort = select(self._is_in_trial(state, scope), jnp.minimum(effort, affordable), effort)
        state = replace(state, effort=effort)
        is_over = jnp.asarray(node.is_done(member, own))
        if self._is_fit:  # its starts keep much of the best point, so to come back proves little
            return select(is_over, _ended(state), state)

        is_overdrawn = state.effort > _OVERDRAFT * self._allowance(state, scope)
        is_over |= ~state.leads & (is_overdrawn | self._is_closing(scope))
        is_over |= ~jnp.asarray(node.claim(member, own).is_ready)
        distance = jnp.abs(Units.of(scope.problem).measure(member.swarm.descent.x - state.anchor))
        has_come_back = distance.max() < _SAME
        change = jnp.where(has_come_back, jnp.int32(1), jnp.int32(-2))
        confidence = state.confidence + jnp.where(state.polishes, 0, change)
        ended = replace(_ended(state), confidence=confidence)

        longest_turn = self._longest_turn(scope)
        pauses = state.leads & (scope.spent >= state.pauses_at) & (scope.left > 2 * longest_turn)
        paused = replace(_ended(state), resumes_at=scope.spent + longest_turn)
        after = select(is_over, ended, select(pauses, paused, state))
        if state.gained_at is None or state.n_descents is None:
            return after
        has_gained = _is_clearly_better(after.found, state.found) & ~has_come_back
        gained_at = jnp.where(has_gained, scope.spent, state.gained_at)
        return replace(after, gained_at=gained_at, n_descents=state.n_descents + is_over)

    def _with_next_descent(
        self, state: MemeticState, scope: Scope, own: Scope, may_scatter: Flag, may_polish: Flag
    ) -> MemeticState:
        """Give the next generation to a new descent or to a paused one, if either is due."""
        node = MethodLeaf(self.members[DESCENT])  # type: ignore[arg-type]
        member = state.members[DESCENT]
        best = state.account
        is_closing = self._is_closing(scope)
        is_beaten = best.score < state.polished
        is_paused = state.resumes_at > 0
        is_free = (state.turn == SEARCH) & node.claim(member, own).is_ready & (scope.left > 2)

        # After a pause, a new descent takes over if the global search has found a better point.
        has_waited = is_paused & ((scope.spent >= state.resumes_at) | is_closing)
        resumes = is_free & has_waited & ~is_beaten
        polishes = is_beaten & (has_waited | is_closing | may_polish)
        can_afford = state.effort < self._allowance(state, scope)
        scatters = (can_afford | self._is_in_trial(state, scope)) & may_scatter & ~is_closing
        if not self._is_fit:  # a small budget gets no more once values have proved flat or noisy
            scatters &= ~member.swarm.is_blind
        # Many arrays depend on this, and the kernel of each would work it out again.
        begins = materialize(is_free & (polishes | (scatters & ~is_paused)))

        refining = node.begin(member, Start(best.x, best.score, NEAR), own)
        scattering = node.restart(member, best, own)
        begun = state.with_member(DESCENT, select(polishes, refining, scattering))
        begun = replace(begun, polishes=polishes, anchor=best.x, before=best.score)
        state = select(begins, begun, state)
        descends = begins | resumes
        return replace(
            state,
            turn=jnp.where(descends, DESCENT, state.turn),
            pauses_at=jnp.where(descends, scope.spent + self._longest_turn(scope), state.pauses_at),
            resumes_at=jnp.where(descends, 0, state.resumes_at),
        )

    @property
    def _is_fit(self) -> bool:
        return isinstance(self.members[DESCENT], LevenbergMarquardt)

    @property
    def _has_method_at_kinks(self) -> bool:
        return len(self.members) > AT_KINKS

    def _tries_autodiff(self, problem: ProblemView) -> bool:
        """Whether the descents are those of `sqp`, and first ask JAX for their slopes."""
        descent = self.members[DESCENT]
        return isinstance(descent, SQP) and descent.uses_autodiff(problem)

    def _has_autodiff(self, state: MemeticState) -> Array:
        """Whether the descents have had most of their slopes from autodiff."""
        ledger = state.members[DESCENT].swarm.ledger
        if ledger.n_gradients is None:
            return jnp.zeros((), bool)
        return _STEP_EVALUATIONS * ledger.n_gradients > ledger.n_evals // 2

    def _effort(self, before: MemeticState, state: MemeticState) -> Array:
        """What a descent's generation costs of the allowance.

        A gradient by autodiff that serves a new best point earns one for a later start.
        """
        old = before.members[DESCENT].swarm.ledger
        new = state.members[DESCENT].swarm.ledger
        spent = (new.n_evals - old.n_evals).astype(state.effort.dtype)
        if self._is_fit or new.n_gradients is None:  # a fit's Jacobian is charged in full
            return spent
        gradients = len(new.g) * (new.n_gradients - old.n_gradients).astype(spent.dtype)
        pays = ~state.polishes & (state.account.score < state.before)
        return spent + jnp.where(pays, -gradients, gradients)

    def _allowance(self, state: MemeticState, scope: Scope) -> Array:
        """The effort up to which descents may begin at random points."""
        budget = scope.context.budget.astype(float)
        opening = jnp.minimum(self.least * scope.problem.dim, budget / 2)
        opening = jnp.maximum(self.opening * budget, opening)
        is_beaten = _is_clearly_better(state.account.score, state.found)
        later = jnp.where(is_beaten, 0, self.unbeaten * scope.spent) + self.late * state.late
        cheap = self._for_cheap_gradients(state, scope, is_beaten)
        later = jnp.where(state.confidence < _SURE, later, 0)
        return opening + later + jnp.where(state.confidence < _TRIAL_SURE, cheap, 0)

    def _for_cheap_gradients(self, state: MemeticState, scope: Scope, is_beaten: Array) -> Any:
        """The further allowance of descents by autodiff, while the global search is no better."""
        if state.gained_at is None:
            return 0
        dim = scope.problem.dim
        searched = state.members[SEARCH].account.n_evals
        earned = jnp.clip(searched - _SEARCH_TRIAL * dim, 0, state.gained_at)
        effort_of_evaluation = (dim + _STEP_EVALUATIONS) / _STEP_EVALUATIONS
        effort = _HOPPING_MULTIPLE * effort_of_evaluation * earned.astype(state.effort.dtype)
        return jnp.where(self._has_autodiff(state) & ~is_beaten, effort, 0)

    def _is_in_trial(self, state: MemeticState, scope: Scope) -> Flag:
        """Whether descents may begin whatever their allowance, as basin hopping is on trial."""
        if state.n_descents is None:
            return False
        most_starts = _TRIAL_STARTS + _TRIAL_STARTS_PER_COORDINATE * scope.problem.dim
        has_room = scope.spent < _TRIAL_SHARE * scope.context.budget
        is_unsure = state.confidence < _TRIAL_SURE
        return (state.n_descents < most_starts) & has_room & is_unsure & self._has_autodiff(state)

    def _longest_turn(self, scope: Scope) -> Array:
        """The evaluations for which a descent that leads may keep the global search waiting."""
        share = (_LONGEST_SHARE * scope.context.budget).astype(jnp.int32)
        return jnp.maximum(share, _LONGEST_TURN * scope.problem.dim)

    def _is_closing(self, scope: Scope) -> Array:
        """Whether what is left of the budget must be kept for a last descent by autodiff.

        A derivative through `run` needs a point at which a descent has ended.
        """
        if not self._tries_autodiff(scope.problem):
            return jnp.zeros((), bool)
        steps = _LAST_STEPS + 2 * scope.problem.dim
        reserve = _STEP_EVALUATIONS * steps + self.size(scope.problem)
        return scope.left <= jnp.minimum(reserve, scope.context.budget // 4)


def _is_clearly_better(score: Score, other: Score) -> Array:
    """Whether a score is better than another by more than the last digits of one minimum."""
    tie = jnp.finfo(score.f.dtype).eps ** 0.5 * jnp.abs(score.f)
    return replace(score, f=score.f + tie) < other


def _ended(state: MemeticState) -> MemeticState:
    """The state in which a descent has handed its turn to the global search."""
    best = state.account.score
    return replace(
        state,
        turn=jnp.int32(SEARCH),
        polished=select(state.leads, best, state.polished),
        found=select(state.leads & ~state.polishes, best, state.found),
    )
