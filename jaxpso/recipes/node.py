"""The nodes of a recipe: the interface that its leaves and its combinators share.

A recipe is a tree. Each leaf is a variant with a state and a ledger of its own. A combinator
decides whose turn it is, how much each member may spend, and where a member begins.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Evidence, ProblemView, Rng, Score, Swarm, select, state
from jaxpso.parts.method import Claim, Context, Feedback, Flag, Proposal, Turn

# The size of the first steps from a point that is known to be good, in box widths.
NARROW = 0.01


def both(first: Flag, second: Flag) -> Flag:
    """`first & second`, which stays a Python bool where one of them decides it."""
    if first is False or second is False:
        return False
    if first is True:
        return second
    return first if second is True else first & second


def either(first: Flag, second: Flag) -> Flag:
    """`first | second`, which stays a Python bool where one of them decides it."""
    if first is True or second is True:
        return True
    if first is False:
        return second
    return first if second is False else first | second


@state
class Account:
    """The best point of a node, and what it has spent, since it last began."""

    x: Array
    score: Score
    n_evals: Array

    def offered(self, x: Array, score: Score, due: Flag = True) -> Self:
        """This account with another point as its best, where that is better and `due`."""
        x, score = select(both(due, score < self.score), (x, score), (self.x, self.score))
        return replace(self, x=x, score=score)


class Start(NamedTuple):
    """Where a node is to begin.

    Args:
        x: The point to begin at.
        score: The score of that point, or the worst one if it has not been evaluated.
        radius: The size of the first steps in box widths, or 0 for each method's usual one.
    """

    x: Array
    score: Score
    radius: Any = 0.0

    @property
    def account(self) -> Account:
        """The account of a node that begins here."""
        return Account(x=self.x, score=self.score, n_evals=jnp.int32(0))


class Scope(NamedTuple):
    """What a node is told by the combinator above it, for one generation.

    Args:
        context: What its methods may know of the run.
        rng: Random numbers that no other node has.
        left: The evaluations that it may still spend.
        turn: Whether it takes part in this generation.
        is_beside: Whether other nodes take part too, so that it should join their request.
        has_own_budget: Whether `left` may be less than what the run has left.
        is_stuck: Whether the last generations have only repeated points whose values were known.
    """

    context: Context
    rng: Rng
    left: Array
    turn: Flag = True
    is_beside: bool = False
    has_own_budget: bool = False
    is_stuck: Flag = False

    @property
    def problem(self) -> ProblemView:
        return self.context.problem

    @property
    def spent(self) -> Array:
        """The evaluations that have been spent of the node's budget."""
        return self.context.budget - self.left

    def for_member(self, number: Array | int, turn: Flag, stage: int | None = None) -> "Scope":
        """The scope of the member with that number, which shares this node's budget."""
        context = self.context._replace(stage=stage)
        return self._replace(context=context, rng=self.rng.fold(number + 1), turn=turn)

    def with_own_budget(self, spent: Array, left: Array) -> "Scope":
        """This scope for a node that has a budget to itself, of which it has `spent` a part."""
        context = self.context._replace(budget=spent + left)
        return self._replace(context=context, left=left, has_own_budget=True)

    def within(self, left: Array) -> "Scope":
        """This scope with at most `left` to spend, as a peer may have taken more than its share."""
        return self._replace(left=jnp.minimum(self.left, left)) if self.is_beside else self

    def in_run(self, run: Swarm) -> "Scope":
        """This scope after the run's ledger has changed."""
        return self._replace(context=self.context._replace(run=run.ledger))


class NodeState:
    """What the states of all nodes offer. They also have an `account`."""

    @property
    def distribution(self) -> Any:
        """The Gaussian of the first evolution strategy below this node, or None."""
        return None

    def known_points(self) -> list[tuple[Array, Score]]:
        """The points that the leaves below this node remember, with their scores."""
        return []

    def sample_rows(self, n: int) -> Flag:
        """Which of the `n` rows of the last batch `tol` may judge."""
        return True

    def has_settled(self, evidence: Evidence) -> Any:
        """For a batch of finished runs, whether a leaf shows that the best point is a minimum."""
        return False


class Node:
    """A leaf or a combinator. All of its functions are pure, and are written for a single run."""

    def size(self, problem: ProblemView) -> int:
        """The most points in one of its generations."""
        raise NotImplementedError

    def n_stages(self, problem: ProblemView) -> int:
        """The number of its kinds of generation, each of which can be compiled by itself."""
        return 1

    def requests_alone(self, problem: ProblemView) -> bool:
        """Whether its `learn` may make requests, beside the one that has answered `propose`."""
        return False

    def runs_whole_variants(self, problem: ProblemView) -> bool:
        """Whether a leaf below it is no method, and so may make any number of requests."""
        return False

    def first(self, sample: Swarm, start: Start, scope: Scope) -> Any:
        """The state in which it is to begin at `start`. `sample` has the run's first points."""
        raise NotImplementedError

    def begin(self, state: Any, start: Start, scope: Scope) -> Any:
        """The state in which it is to begin anew at `start`."""
        raise NotImplementedError

    def adopt(self, state: Any, best: Account, scope: Scope) -> Any:
        """The state in which it is to go on from another's best point, if that is better."""
        raise NotImplementedError

    def propose(self, state: Any, scope: Scope) -> tuple[Any, Proposal | None]:
        """The node's state, and its points for the generation's batch, or None if it has none."""
        raise NotImplementedError

    def learn(
        self, state: Any, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[Any, Any]:
        """The node's state after the generation, and the `run` that has paid for its requests."""
        raise NotImplementedError

    def next_stage(self, state: Any, problem: ProblemView) -> Any:
        """The stage of its next generation."""
        return 0

    def is_done(self, state: Any, scope: Scope) -> Flag:
        """Whether its last generation has ended an attempt. It goes on if it is not begun anew."""
        return False

    def is_exhausted(self, state: Any, scope: Scope) -> Flag:
        """Whether it has tried all that it had planned, and now only repeats itself."""
        return False

    def claim(self, state: Any, scope: Scope) -> Claim:
        """Whether it can use a turn now."""
        return Claim()

    def ends_turn(self, state: Any, scope: Scope, turn: Turn) -> Flag:
        """Whether a portfolio should now choose who goes on."""
        return turn.spent >= turn.length
