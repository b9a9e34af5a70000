"""The state that all variants share, and the moves that they make on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpso._core import bounds
from jaxpso._core.box import Box
from jaxpso._core.evidence import Evidence
from jaxpso._core.ledger import Ledger
from jaxpso._core.options import Coefficient
from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._core.view import ProblemView
from jaxpso._util.control import select
from jaxpso._util.kernels import materialize
from jaxpso._util.trees import PyTree, pytree_dataclass

S = TypeVar("S", bound="Swarm")

# A swarm under the "fly" rule may try this many outside points for each one that it evaluates,
# after a grace period. Beyond that it is held in the box, so every run spends its budget.
_OUTSIDE_PER_EVALUATION = 9
_GRACE_GENERATIONS = 100


@pytree_dataclass
class Swarm:
    """N particles in D dimensions. A variant that remembers more adds fields in a subclass.

    One that remembers less does `without` some of v, p and fp.
    """

    x: Array  # positions, (N, D)
    v: Array  # velocities
    fx: Score
    p: Array  # personal bests
    fp: Score
    stall: Array  # generations since g last improved
    ledger: Ledger
    rng: Rng

    @property
    def g(self) -> Array:
        """The best position evaluated so far, as a flat vector."""
        return self.ledger.g

    @property
    def best_x(self) -> PyTree:
        return self.answer()[0]

    @property
    def best_f(self) -> Array:
        """The user's value at `best_x`. Scores hold its negative if that is maximised."""
        f = self.answer()[1].f
        return f if self.ledger.negated is None else -f

    @property
    def n_evals(self) -> Array:
        return self.ledger.n_evals

    @property
    def progress(self) -> Array:
        """The share of the budget spent: the papers' t/T."""
        return self.n_evals.astype(float) / jnp.maximum(self.ledger.max_evals, 1).astype(float)

    def answer(self) -> tuple[PyTree, Score]:
        """The point that the run returns, and its score."""
        return self.ledger.best_x, self.ledger.fg

    def population(self, before: Any) -> tuple[Array, Score, Array]:
        """The points whose spread says whether the run has converged, with a mask of them."""
        x, score = (self.x, self.fx) if self.p is None else (self.p, self.fp)
        return x, score, jnp.ones(len(x), bool)

    def known_points(self) -> list[tuple[Array, Score]]:
        """The points that it remembers with their own scores."""
        return [(self.x, self.fx) if self.p is None else (self.p, self.fp)]

    def has_settled(self, evidence: Evidence) -> Any:
        """For a batch of finished states, whether each has ended at a minimum."""
        x, score = self.known_points()[0]
        # As a member of a recipe, a method may keep no points.
        return x is not None and evidence.has_gathered(x, score.f)

    def with_points(self, convert: Callable[[PyTree], PyTree]) -> Self:
        """With another form of the fields that are shaped like the user's points."""
        return replace(self, ledger=replace(self.ledger, best_x=convert(self.ledger.best_x)))

    def with_more_budget(self) -> Self:
        """A batch of NumPy states, without what only suits the end of a run."""
        return self

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        """A batch of NumPy states, whose ledgers have just learnt of points of the host's."""
        return self

    def now(self, coefficient: Coefficient) -> Array:
        """The present value of a constant or a schedule."""
        if isinstance(coefficient, tuple):
            start, end = coefficient
            value = start + (end - start) * self.progress
        else:
            value = coefficient(self.progress) if callable(coefficient) else coefficient
        return jnp.asarray(value, float)

    def extend(self, state_type: type[S], **fields: Any) -> S:
        """This swarm as a variant's own state type."""
        return state_type(**vars(self), **fields)

    def without(self, *fields: str) -> Self:
        """With None in those fields."""
        return replace(self, **dict.fromkeys(fields))  # type: ignore[arg-type]

    def velocity(self, w: Coefficient, c1: Coefficient, c2: Coefficient, guide: Array) -> Array:
        """The textbook rule w v + c1 r1 (p - x) + c2 r2 (guide - x), r1 and r2 per coordinate."""
        c1_r1, c2_r2 = self.rng.pair("r1 r2", self.x.shape, times=(self.now(c1), self.now(c2)))
        return self.now(w) * self.v + c1_r1 * (self.p - self.x) + c2_r2 * (guide - self.x)

    def stepped(
        self, problem: ProblemView, v: Array, vmax: Any, rule: bounds.BoundRule
    ) -> tuple[Array, Array]:
        """x and v after the step `v`, clamped to `vmax` box widths, under the bound rule."""
        return rule(self.x, clamp(v, vmax, problem), problem.box, self.rng)

    def move(self, problem: ProblemView, v: Array, vmax: Any, rule: bounds.BoundRule) -> Self:
        """Take the step of `stepped`, and `visit`."""
        x, v = self.stepped(problem, v, vmax, rule)
        inside = rule in bounds.CONFINING.values()
        x = x if inside else self.limit_outside(problem, x)
        return replace(self, v=v).visit(problem, x, inside=inside)

    def limit_outside(self, problem: ProblemView, x: Array) -> Array:
        """Mirror `x` into the box if the swarm has wasted too many tries outside it."""
        allowed = _OUTSIDE_PER_EVALUATION * self.n_evals.astype(float)
        held = self.ledger.n_outside > allowed + _GRACE_GENERATIONS * len(self.x)
        pinned = problem.box.width == 0  # such a coordinate has no inside to come back to
        return jnp.where(held | pinned, bounds.mirror(x, problem.box), x)

    def evaluate(
        self, problem: ProblemView, x: Array, where: Array | None = None, *, inside: bool = False
    ) -> Self:
        """Put the particles at `x` and evaluate them, as `Ledger.evaluate` does."""
        x = materialize(x)
        ledger, fx = self.ledger.evaluate(problem, x, where, inside=inside)
        return replace(self, x=x, fx=fx, ledger=ledger)

    def visit(self, problem: ProblemView, x: Array, *, inside: bool = False) -> Self:
        """Put the particles at `x`, evaluate them, and update the personal bests."""
        visited = self.evaluate(problem, x, inside=inside)
        return visited.remember(visited.x, visited.fx)

    def remember(self, x: Array, fx: Score) -> Self:
        """Let each row of `x` replace that particle's personal best if it is strictly better."""
        p, fp = select(fx < self.fp, (x, fx), (self.p, self.fp))
        return replace(self, p=p, fp=fp)

    def offer(self, i: Array, x: Array, fx: Score) -> Self:
        """Let the point `x` replace the personal best of particle `i` if it is strictly better."""
        chosen = jnp.arange(len(self.x)) == i
        return self.remember(x[None], select(chosen, fx[None], self.fp))


def clamp(v: Array, vmax: Any, problem: ProblemView) -> Array:
    """Limit each coordinate of `v` to `vmax` box widths. None sets no limit."""
    if vmax is None:
        return v
    limit = jnp.asarray(vmax, v.dtype) * problem.box.width
    return Box(-limit, limit).clip(v)


def scatter(
    problem: ProblemView,
    key: Array,
    n: int,
    max_evals: Array | int,
    speed: Any,
    x0: Array | None,
    evaluate: Callable[[Ledger, Array], tuple[Ledger, Score]] | None = None,
) -> Swarm:
    """An evaluated swarm: x uniform in the start box, and v uniform within `speed` box widths.

    `evaluate` stands in for the ledger's own.
    """
    rng, shape = Rng.from_key(key), (n, problem.dim)
    x = problem.start_box.at(rng.uniform("x", shape))
    if x0 is not None:
        x = x.at[: len(x0)].set(problem.box.clip(x0))
    v = rng.signed("v", shape) * (jnp.asarray(speed, x.dtype) * problem.box.width)
    ledger = Ledger.open(problem, rng, x[0], max_evals)
    ledger, fx = evaluate(ledger, x) if evaluate else ledger.evaluate(problem, x, inside=True)
    stall = jnp.zeros((), jnp.int32)
    return Swarm(x=x, v=v, fx=fx, p=x, fp=fx, stall=stall, ledger=ledger, rng=rng)


def scatter_leading(
    problem: ProblemView,
    key: Array,
    n: int,
    count: Any,
    max_evals: Any,
    x0: Array | None,
    beside_x0: Any = 0,
) -> Swarm:
    """A swarm at rest. It evaluates its first `count` particles, or `x0` and `beside_x0` more."""

    def evaluate(ledger: Ledger, x: Array) -> Any:
        wanted = jnp.arange(n) < (count if x0 is None else len(x0) + beside_x0)
        return ledger.evaluate_leading(problem, x, wanted)[:2]

    return scatter(problem, key, n, max_evals, 0.0, x0, evaluate)
