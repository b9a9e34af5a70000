"""The base of the combinators: a variant that is made of other variants."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._util import checks
from jaxpso.parts import (
    Evidence,
    ProblemView,
    Score,
    Swarm,
    Traits,
    Variant,
    options,
    select,
    state,
)
from jaxpso.parts.method import Feedback, Flag, Proposal
from jaxpso.recipes import batches
from jaxpso.recipes.code import as_code
from jaxpso.recipes.leaves import leaf_of
from jaxpso.recipes.node import Account, Node, NodeState, Scope, Start, both, either
from jaxpso.recipes.root import Root
from jaxpso.variants import resolve


def checked_members(name: str, given: Any) -> tuple[Variant, ...]:
    """The members of a recipe, each given as a variant, its factory or its name."""
    if not given:
        raise ValueError('a recipe needs at least one member, such as "cma_es"')
    for member in given:
        if isinstance(member, list | tuple):
            raise TypeError(f"give the members one by one, as with *members; got {member!r}")
    return tuple(map(resolve, given))


def checked_shares(name: str, given: Any) -> tuple[Any, ...]:
    """A share of the budget for each member of a recipe."""
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise TypeError(
            f"{name} must be a number for each member, such as (0.8, 0.2); got {given!r}"
        )
    return tuple(checks.real(name, share, 0, 1) for share in given)


def check_one_share_each(shares: tuple[Any, ...], members: tuple[Variant, ...]) -> None:
    """Raise a ValueError unless there are as many shares as members."""
    if len(shares) != len(members):
        raise ValueError(
            f"shares must have a number for each of the {len(members)} members, got {len(shares)}"
        )


@state
class CombinatorState(NodeState):
    """What every combinator remembers."""

    account: Account
    members: tuple[Any, ...]  # their states
    turn: Array  # the number of the member that takes the next generation
    is_done: Array  # whether the last generation has ended an attempt

    @classmethod
    def fields_at(cls, start: Start, members: list[Any]) -> dict[str, Any]:
        """The fields of a combinator's state at a start, where its first member has the turn."""
        return {
            "account": start.account,
            "members": tuple(members),
            "turn": jnp.int32(0),
            "is_done": jnp.zeros((), bool),
        }

    def with_member(self, number: int, member: Any, due: Flag = True) -> Any:
        """This state with another state of one member, in the runs that are `due`."""
        members = list(self.members)
        members[number] = select(due, member, members[number])
        return replace(self, members=tuple(members))

    @property
    def distribution(self) -> Any:
        found = (member.distribution for member in self.members)
        return next((each for each in found if each is not None), None)

    def known_points(self) -> list[tuple[Array, Score]]:
        return [points for member in self.members for points in member.known_points()]

    def sample_rows(self, n: int) -> Flag:
        """The rows that the member in turn names, as it has mostly had the last generation too."""
        rows: Flag = True
        for number, member in enumerate(self.members):
            if (own := member.sample_rows(n)) is not True:
                rows = jnp.where(self.turn == number, own, rows)
        return rows

    def has_settled(self, evidence: Evidence) -> Any:
        return functools.reduce(either, [member.has_settled(evidence) for member in self.members])


class Recipe(Root):
    """A variant with `members`, which gives their traits and sizes as its own."""

    members: tuple[Variant, ...] = options.option((), checked_members, static=False)

    def __repr__(self) -> str:
        return as_code(self)

    @property
    def traits(self) -> Traits:
        own = [member.traits for member in self.members]
        return Traits(
            sequential=any(each.sequential for each in own),
            local_search=any(each.local_search for each in own),
            gradients=any(each.gradients for each in own),
            several_objectives=all(each.several_objectives for each in own),
        )

    def swarm_size(self, dim: int) -> int:
        return max(member.swarm_size(dim) for member in self.members)

    def resized(self, n_particles: int) -> Variant:
        return replace(self, members=tuple(each.resized(n_particles) for each in self.members))

    def check_problem(self, problem: ProblemView) -> None:
        for member in self.members:
            try:
                member.check_problem(problem)
                node_of(member, problem)
            except ValueError as error:
                raise ValueError(f"a member of {self.name} cannot serve: {error}") from None


class Combinator(Recipe, Node):
    """A node whose members take turns. A subclass writes `started` and `schedule`.

    Under `vmap` the runs may be in different turns. Their members then choose their points apart,
    and evaluate them in one request.
    """

    def started(self, members: list[Any], start: Start, scope: Scope) -> Any:
        """The combinator's state at a start, given its members' states at that start."""
        return CombinatorState(**CombinatorState.fields_at(start, members))

    def schedule(self, before: Any, state: Any, scope: Scope, scopes: list[Scope]) -> Any:
        """Choose who takes the next generation, and give the members their orders.

        Args:
            before: The state before the members learnt.
            state: The state after that, with the account up to date.
            scope: Its own scope, without what the generation has spent.
            scopes: The members' scopes, whose turns say who took the generation.
        """
        return state

    def limited(self, state: Any, number: int, scope: Scope) -> Scope:
        """The scope of a member, with any limit on its budget."""
        return scope

    def node(self, problem: ProblemView) -> Node:
        return self

    def nodes(self, problem: ProblemView) -> list[Node]:
        """The nodes of the members."""
        return [node_of(member, problem) for member in self.members]

    def size(self, problem: ProblemView) -> int:
        return max(node.size(problem) for node in self.nodes(problem))

    def n_stages(self, problem: ProblemView) -> int:
        return sum(node.n_stages(problem) for node in self.nodes(problem))

    def requests_alone(self, problem: ProblemView) -> bool:
        return any(node.requests_alone(problem) for node in self.nodes(problem))

    def runs_whole_variants(self, problem: ProblemView) -> bool:
        return any(node.runs_whole_variants(problem) for node in self.nodes(problem))

    def first(self, sample: Swarm, start: Start, scope: Scope) -> Any:
        members = [
            node.first(sample, start, scope.for_member(number, turn=False))
            for number, node in enumerate(self.nodes(scope.problem))
        ]
        return self.started(members, start, scope)

    def begin(self, state: Any, start: Start, scope: Scope) -> Any:
        members = [
            node.begin(state.members[number], start, scope.for_member(number, turn=False))
            for number, node in enumerate(self.nodes(scope.problem))
        ]
        return self.started(members, start, scope)

    def adopt(self, state: Any, best: Account, scope: Scope) -> Any:
        adopted = replace(state, account=replace(state.account, x=best.x, score=best.score))
        return select(best.score < state.account.score, self.passed_on(adopted, scope), state)

    def passed_on(self, state: Any, scope: Scope) -> Any:
        """The state after the account has taken a better point from outside. All members get it."""
        for number, node in enumerate(self.nodes(scope.problem)):
            own = scope.for_member(number, turn=False)
            state = state.with_member(number, node.adopt(state.members[number], state.account, own))
        return state

    def scopes(self, state: Any, scope: Scope) -> list[Scope]:
        """The scope of each member in this generation."""
        found = []
        stage = scope.context.stage if self.n_stages(scope.problem) > 1 else None
        for number, stages in enumerate(self._stages(scope.problem)):
            if stage is None:
                is_next = len(self.members) == 1 or state.turn == number
                own = scope.for_member(number, both(scope.turn, is_next))
            elif stage in stages:
                own = scope.for_member(number, scope.turn, stages.index(stage))
            else:
                own = scope.for_member(number, turn=False)
            found.append(self.limited(state, number, own))
        return found

    def propose(self, state: Any, scope: Scope) -> tuple[Any, Proposal | None]:
        scopes = self.scopes(state, scope)
        proposals: list[Proposal | None] = [None] * len(scopes)
        for number, node, own in self.taking_part(scopes):
            member, proposals[number] = node.propose(state.members[number], own)
            state = state.with_member(number, member)
        return state, self.joined(proposals, scopes)

    def joined(self, proposals: list[Proposal | None], scopes: list[Scope]) -> Proposal | None:
        """The one proposal that is made of the members'."""
        return batches.one_of(proposals, [own.turn for own in scopes])

    def parted(
        self, proposals: Any, number: int, feedback: Feedback, run: Any, scope: Scope
    ) -> tuple[Feedback, Any]:
        """One member's part of the feedback on the joined `proposals`, and the run after that."""
        return feedback.rows(0, len(proposals[number].x)), run

    def learn(
        self, state: Any, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[Any, Any]:
        before = state
        for number, node, own in self.taking_part(self.scopes(before, scope)):
            own_proposal = None if proposal is None else proposal.notes[number]
            own_feedback = None
            if own_proposal is not None and feedback is not None:
                own_feedback, run = self.parted(proposal.notes, number, feedback, run, scope)
            old = before.members[number]
            new, run = node.learn(old, own_proposal, own_feedback, run, own.in_run(run))
            account = state.account.offered(new.account.x, new.account.score, own.turn)
            n_evals = account.n_evals + (new.account.n_evals - old.account.n_evals)
            state = replace(
                state.with_member(number, new), account=replace(account, n_evals=n_evals)
            )

        spent = state.account.n_evals - before.account.n_evals
        scope = scope.in_run(run)._replace(left=scope.left - spent)
        scheduled = self.schedule(before, state, scope, self.scopes(state, scope))
        return select(scope.turn, scheduled, state), run

    def next_stage(self, state: Any, problem: ProblemView) -> Any:
        stage: Any = 0
        if self.n_stages(problem) == 1:
            return stage
        pairs = zip(self.nodes(problem), self._stages(problem), strict=True)
        for number, (node, stages) in enumerate(pairs):
            own = stages.start + node.next_stage(state.members[number], problem)
            stage = jnp.where(state.turn == number, own, stage)
        return stage

    def is_done(self, state: Any, scope: Scope) -> Flag:
        return state.is_done

    def taking_part(self, scopes: list[Scope]) -> Iterator[tuple[int, Node, Scope]]:
        """The members whose turn it may be, each with its number, its node and its scope."""
        for number, node in enumerate(self.nodes(scopes[0].problem)):
            if scopes[number].turn is not False:
                yield number, node, scopes[number]

    def of_turn(self, state: Any, scopes: list[Scope], ask: Callable[..., Flag]) -> Array:
        """`ask(node, its state, its scope)` of the member whose turn it was."""
        answer: Flag = False
        for number, node, own in self.taking_part(scopes):
            answer = either(answer, both(own.turn, ask(node, state.members[number], own)))
        return jnp.asarray(answer)

    def member_is_done(self, state: Any, scopes: list[Scope]) -> Array:
        """Whether the member whose turn it was has ended an attempt."""
        return self.of_turn(state, scopes, lambda node, member, own: node.is_done(member, own))

    def _stages(self, problem: ProblemView) -> list[range]:
        """The numbers of each member's stages among this node's."""
        found = []
        start = 0
        for node in self.nodes(problem):
            found.append(range(start, start + node.n_stages(problem)))
            start = found[-1].stop
        return found


def node_of(member: Variant, problem: ProblemView) -> Node:
    """The node that stands for a member of a recipe. For `auto` it is that of its own recipe."""
    variant = member.recipe(problem)
    if isinstance(variant, Combinator):
        return variant.node(problem)
    if isinstance(variant, Recipe):
        raise ValueError(
            f"{member.name} answers a noisy problem with its own estimate, which a recipe around "
            "it would lose; run it alone, or use cma_es as the member"
        )
    return leaf_of(variant)
