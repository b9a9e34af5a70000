"""Methods: variants that propose a batch of points, and then learn from its values.

Because the two halves are apart, a recipe can put the batches of several methods into one request.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core.ledger import Ledger
from jaxpso._core.score import Score
from jaxpso._core.swarm import Swarm, scatter_leading
from jaxpso._core.variant import Variant
from jaxpso._core.view import ProblemView
from jaxpso._evaluate.evaluation import Derivatives, Evaluation
from jaxpso._util.trees import PyTree

# A flag with a value for each run. It is a Python bool where all runs are known to agree, and the
# code that it guards is then left out of the program.
Flag = Array | bool

FEWEST_POINTS = 4  # in a first sample


class Noise(NamedTuple):
    """What the audits of a noisy run have found out."""

    level: Array  # the mean absolute deviation of the values at one point
    paired_level: Array  # the same for the difference of two values that share a random key
    is_local: Array  # whether the search should now stay near the recommended point
    recommended: Array
    estimate: Score  # of the mean value at the recommended point


class Context(NamedTuple):
    """What a method may know of the run that it is a part of.

    Args:
        problem: The box, the sizes and the kinds.
        run: The ledger of the whole run, for reading its best point or its front.
        budget: The evaluations that the method shares with its peers, spent ones included.
        is_member: Whether the method is a member of a recipe, which may `begin` it anew.
        stage: The stage of the method that all runs are in, or None if they may differ.
        spread: With several objectives, how much each one differs among the run's first points.
        noise: On a noisy problem, what the audits have found out, if there are any.
        shape: A function that gives normal numbers the covariance that a peer has learnt.
        rows: The points that a packed recipe offers it in this generation, or None elsewhere.
        copy: Its number among copies side by side.
    """

    problem: ProblemView
    run: Ledger
    budget: Array
    is_member: bool = False
    stage: int | None = None
    spread: Array | None = None
    noise: Noise | None = None
    shape: Callable[[Array], Array] | None = None
    rows: Array | None = None
    copy: Array | int = 0

    def offered(self, most: int) -> Array:
        """The points that a method with room for `most` of them may propose."""
        return jnp.int32(most) if self.rows is None else jnp.minimum(self.rows, most)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Proposal:
    """A batch of points in the box, and what is to be found out about them.

    Args:
        x: The points, one in each row.
        wanted: A mask of the rows to evaluate, or None for all of them.
        notes: Whatever the method needs again when it learns, such as its random numbers.
        differentiate: Whether the run wants derivatives at the first point now.
        paired: Whether rows 2 i and 2 i + 1 of a noisy problem are to get the same key.
        is_sample: Whether the points are spread like a population, so that `tol` may judge them.
        n_gradients: The further points at which the copies that made it want derivatives.
        derivatives: Whether derivatives are ever wanted, and what follows if JAX has none.
        is_leading: Whether the wanted rows come first, so that a CPU can skip the others.
    """

    x: Array
    wanted: Array | None = None
    notes: PyTree = None
    differentiate: Flag = False
    paired: Flag = False
    is_sample: Flag = False
    n_gradients: Array | int = 0
    derivatives: Derivatives = dataclasses.field(
        default=Derivatives.NONE, metadata={"static": True}
    )
    is_leading: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def mask(self) -> Array:
        """The mask of the wanted rows, also where all are wanted."""
        return jnp.ones(len(self.x), bool) if self.wanted is None else self.wanted

    @property
    def gradients_wanted(self) -> Array:
        """The number of points at which it wants derivatives now."""
        is_due = self.differentiate & (self.derivatives != Derivatives.NONE)
        return jnp.asarray(is_due, jnp.int32) + jnp.asarray(self.n_gradients, jnp.int32)

    def price(self, problem: ProblemView) -> Array:
        """The evaluations that its wanted rows and derivatives cost."""
        return self.mask.sum(dtype=jnp.int32) + self.gradients_wanted * problem.n_objectives

    def within(self, ledger: Ledger, problem: ProblemView) -> Self:
        """This proposal without the rows and derivatives that a ledger cannot pay for."""
        counted = ledger.affordable(self.wanted, len(self.x), self.is_leading)
        if self.derivatives == Derivatives.NONE:
            return replace(self, wanted=counted)
        differentiate = self.differentiate & ledger.covers_derivatives(problem, counted)
        return replace(self, wanted=counted, differentiate=differentiate)


class Feedback(NamedTuple):
    """What has been found out about the rows of a proposal."""

    scores: Score  # the worst score for a row that was not evaluated
    found: Evaluation  # the outputs, the constraints' values and any derivatives
    counted: Array  # a mask of the rows that were evaluated

    def rows(self, start: int, count: int) -> "Feedback":
        """The feedback on `count` rows from `start` on."""
        if start == 0 and count == len(self.counted):
            return self

        def cut(array: Array) -> Array:
            return array[start : start + count]

        outputs, constraints = jax.tree.map(cut, (self.found.outputs, self.found.constraints))
        found = self.found._replace(outputs=outputs, constraints=constraints)
        return Feedback(jax.tree.map(cut, self.scores), found, cut(self.counted))


class Claim(NamedTuple):
    """A member's answer to a recipe that asks whether it wants a turn."""

    is_ready: Flag = True
    hope: Any = 0.0  # a gain for each evaluation that it is taken to have, whatever it has shown


class Turn(NamedTuple):
    """A member's present turn in a portfolio."""

    spent: Array  # evaluations
    length: Array  # the usual number of evaluations
    has_gained: Array  # whether the best point has improved in this turn
    gained_before: Array  # whether it improved in the member's last turn


def evaluate(ledger: Ledger, problem: ProblemView, proposal: Proposal) -> tuple[Ledger, Feedback]:
    """Evaluate a proposal as far as the budget goes, in one request."""
    proposal = proposal.within(ledger, problem)
    ledger, scores, found = ledger.request(
        problem,
        proposal.x,
        proposal.mask,
        derivatives=proposal.derivatives,
        differentiate=proposal.differentiate,
        is_leading=proposal.is_leading,
        paired=proposal.paired,
    )
    return ledger, Feedback(scores, found, proposal.mask)


class Method(Variant):
    """A variant that writes `propose` and `learn` in place of `generation`.

    Those two read its own budget and best point from `swarm.ledger`, but never evaluate. A method
    that must, as `levenberg` does, overrides `advance` and sets `requests_alone`.

    The other hooks let a recipe begin it anew, hand it better points, and share out the turns.
    """

    # Whether `swarm.x` is the method's own memory. Otherwise it is just the last batch.
    owns_points: ClassVar[bool] = False
    # Whether it goes on from a better point that another member of a recipe has found.
    adopts: ClassVar[bool] = True
    # Whether it reads `swarm.stall`, which a recipe otherwise need not count for it.
    counts_stall: ClassVar[bool] = True
    # Whether it overrides `advance`, because its request cannot be joined with others.
    requests_alone: ClassVar[bool] = False

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        return self.advance(swarm, Context(problem, swarm.ledger, swarm.ledger.max_evals))

    def advance(self, swarm: Any, context: Context) -> Any:
        """One generation by itself: plan, propose, evaluate through its own ledger, and learn."""
        swarm = self.plan(swarm, context, due=True)
        proposal = self.propose(swarm, context)
        ledger, feedback = evaluate(swarm.ledger, context.problem, proposal)
        swarm = replace(swarm, ledger=ledger)
        if not self.owns_points:
            swarm = replace(swarm, x=proposal.x, fx=feedback.scores)
        return self.learn(swarm, proposal, feedback, context._replace(run=ledger))

    def plan(self, swarm: Any, context: Context, due: Flag) -> Any:
        """Make any change of the state that precedes a proposal, in the runs that are `due`."""
        return swarm

    def propose(self, swarm: Any, context: Context) -> Proposal:
        """The points of the next generation."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(swarm, context)")

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        """The state after a proposal has been evaluated. Its ledger has counted that already."""
        raise NotImplementedError(f"{type(self).__name__} must define learn")

    def begin(self, swarm: Any, context: Context, radius: Any) -> Any:
        """Begin a new attempt at `swarm.g`, whose score may be unknown and so the worst.

        `radius` is the size of the first steps in box widths, or 0 for the method's usual one.
        """
        return swarm

    def restart(self, swarm: Any, context: Context) -> Any:
        """Begin a new attempt at a point of its own choice. `swarm.g` is the best one known."""
        raise NotImplementedError(f"{type(self).__name__} has no rule of its own for a restart")

    def adopt(self, swarm: Any, context: Context) -> Any:
        """Go on from `swarm.g`, which another member of a recipe has just improved."""
        return swarm

    def is_done(self, swarm: Any, context: Context) -> Flag:
        """Whether the generation that has just been learnt has ended an attempt."""
        return False

    def claim(self, swarm: Any, context: Context) -> Claim:
        """Whether the method can use a turn now."""
        return Claim()

    def ends_turn(self, swarm: Any, context: Context, turn: Turn) -> Flag:
        """Whether a portfolio should now choose who goes on."""
        return turn.spent >= turn.length

    def n_stages(self, problem: ProblemView) -> int:
        """The number of kinds of generation that are worth a compiled program each."""
        return 1

    def next_stage(self, swarm: Any, problem: ProblemView) -> Any:
        """The stage of the next generation."""
        return 0


def usual_batch(dim: int) -> int:
    """The most points that `auto` puts in a generation. At a very large D, memory limits them."""
    most_numbers = 2**23
    least = 5 + int(3 * math.log(dim))
    return min(16 + 6 * dim, 80, max(most_numbers // dim, least))


def first_sample(
    problem: ProblemView, key: Array, n: int, max_evals: Any, x0: Array | None, count: Any = None
) -> Swarm:
    """A swarm of `n` points at rest, of which `x0` is evaluated, or else `count` random ones.

    None is a fiftieth of the budget: a small one is better spent on a search than on chance.
    """
    count = jnp.clip(max_evals // 50 if count is None else count, FEWEST_POINTS, n)
    beside_x0 = count if problem.n_objectives > 1 else 0  # they show the objectives' scales
    return scatter_leading(problem, key, n, count, max_evals, x0, beside_x0)
