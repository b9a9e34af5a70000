"""Counted evaluation: the only road to the objective.

It keeps the budget, refuses points outside the box, rounds integers, hands out noise keys, scores
the values and remembers the best point or the front, so that no variant has to.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._compile import segments
from jaxpso._core.archive import Archive
from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._core.view import ProblemView
from jaxpso._evaluate.evaluation import Derivatives, Evaluation, Request, row_keys
from jaxpso._util.control import Gated, if_any, select
from jaxpso._util.kernels import lookup, materialize
from jaxpso._util.platforms import by_platform
from jaxpso._util.trees import PyTree, pytree_dataclass


@pytree_dataclass
class Ledger(Gated):
    """One run's account of its evaluations."""

    g: Array  # the best position, flat and unrounded
    fg: Score
    best_x: PyTree  # g as the objective saw it
    n_evals: Array
    n_gradients: Array  # by autodiff
    n_outside: Array  # points declined for lying outside the box; a float, as it has no limit
    max_evals: Array
    is_open: Array  # false once the run has stopped, and while it sits out a branch
    noise: Array | None  # key data, for a noisy problem
    negated: Array | None = None  # present if the user maximises, and so sees the values -fg.f
    archive: Archive | None = None  # with several objectives; g is then the best by the first

    @classmethod
    def open(cls, problem: ProblemView, rng: Rng, x: Array, max_evals: Array | int) -> "Ledger":
        """A ledger with nothing spent. Until a finite value is seen, its best point is `x`."""
        zero, inf = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        archive = None
        if problem.n_objectives > 1:
            archive = Archive.empty(problem.front_size, x, problem.n_objectives)
        return cls(
            g=x,
            fg=Score(f=inf, violation=inf if problem.constrained else None),
            best_x=problem.decode(x),
            n_evals=zero,
            n_gradients=zero,
            n_outside=jnp.zeros((), x.dtype),
            max_evals=jnp.asarray(max_evals).astype(jnp.int32),
            is_open=jnp.ones((), bool),
            noise=rng.bits("noise", (2,)) if problem.noisy else None,
            negated=jnp.ones((), bool) if problem.signs[0] < 0 else None,
            archive=archive,
        )

    @property
    def left(self) -> Array:
        """The evaluations that may still be spent."""
        return jnp.where(self.is_open, self.max_evals - self.n_evals, 0)

    def has_gained_on(self, earlier: "Ledger") -> Array:
        """Whether the best point is better, or the front has changed."""
        if self.archive is None or earlier.archive is None:
            return self.fg < earlier.fg
        return (self.fg < earlier.fg) | (self.archive.f != earlier.archive.f).any()

    def gate(self, is_open: Array) -> "Ledger":
        if self.is_open is None:  # as a recipe keeps a method's ledger, which makes no request
            return self
        return replace(self, is_open=self.is_open & is_open)

    def noise_keys(self, n: int) -> Array | None:
        """The keys for a request of `n` points, which no earlier evaluation has used."""
        if self.noise is None:
            return None
        key = jax.random.wrap_key_data(self.noise, impl="threefry2x32")
        return row_keys(jax.random.fold_in(key, self.n_evals), n)

    def evaluate(
        self, problem: ProblemView, x: Array, where: Array | None = None, *, inside: Any = False
    ) -> tuple["Ledger", Score]:
        """Score the rows of `x`, in order, as far as the budget goes.

        Rows that `where` masks, that lie outside the box or that the budget does not cover cost
        nothing and get the worst score. `inside=True` promises that no row is outside, which
        saves a pass over `x`. So does a mask of the rows that were inside, given with their clipped
        points.
        """
        ledger = self
        if np.ndim(inside) or not inside:
            x, within = (x, jnp.asarray(inside)) if np.ndim(inside) else problem.box.confine(x)
            declined = (~within if where is None else where & ~within) & (self.left > 0)
            ledger = replace(self, n_outside=self.n_outside + declined.sum(dtype=x.dtype))
            where = within if where is None else where & within
        return ledger.request(problem, x, _first(self.left, where, len(x)))[:2]

    def evaluate_leading(
        self,
        problem: ProblemView,
        x: Array,
        where: Array,
        derivatives: Derivatives = Derivatives.NONE,
        differentiate: Array | bool = False,
        *,
        paired: Array | bool = False,
    ) -> tuple["Ledger", Score, Evaluation]:
        """For a method that models the problem, and gives rows in the box, the wanted ones first.

        Where `differentiate` holds, it pays one evaluation for each objective's derivatives at
        `x[0]`.
        Where `paired` holds, rows 2 i and 2 i + 1 of a noisy problem get the same key.
        """
        counted = self.affordable(where, len(x), is_leading=True)
        return self.request(
            problem,
            x,
            counted,
            derivatives=derivatives,
            differentiate=differentiate & self.covers_derivatives(problem, counted),
            is_leading=True,
            paired=paired,
        )

    def affordable(self, wanted: Array | None, n: int, is_leading: bool) -> Array:
        """A mask of the `wanted` rows out of `n` that the budget covers. None wants them all.

        If they are the leading rows, they need not be counted off.
        """
        if wanted is not None and is_leading:
            return materialize(wanted & _first(self.left, None, n))
        return _first(self.left, wanted, n)

    def covers_derivatives(self, problem: ProblemView, counted: Array) -> Array:
        """Whether the budget covers the derivatives at one point, beside the `counted` rows."""
        return self.left >= counted.sum(dtype=jnp.int32) + problem.n_objectives

    def linearise(
        self,
        problem: ProblemView,
        x: Array,
        derivatives: Derivatives,
        by_autodiff: Array,
        samples: Array,
    ) -> tuple["Ledger", Score, Evaluation, Array]:
        """For a fit: the value at `x[0]`, and the residuals' changes for the D steps after it.

        Each step costs one evaluation, by autodiff too. The last result says whether the budget
        covered them. If not, it goes on the rows' values, and so it does in a run that `samples`
        any points of the box.
        """
        moves = (x != x[0]).any(axis=1)
        price = moves.sum(dtype=jnp.int32)
        due = ~samples & (self.left > price)
        wanted = ~due | (jnp.arange(len(x)) == 0) | (moves & ~by_autodiff)
        counted = materialize(wanted & (due | _first(self.left, None, len(x))))
        ledger, score, found = self.request(
            problem, x, counted, derivatives=derivatives, differentiate=due, linearises=True
        )
        rest = found.differentiated * jnp.maximum(price - 1, 0)
        return replace(ledger, n_evals=ledger.n_evals + rest), score, found, due

    def request(
        self,
        problem: ProblemView,
        x: Array,
        counted: Array,
        *,
        derivatives: Derivatives = Derivatives.NONE,
        differentiate: Any = False,
        is_leading: bool = False,
        linearises: bool = False,
        paired: Array | bool = False,
    ) -> tuple["Ledger", Score, Evaluation]:
        """Evaluate and count the `counted` rows, which must be in the box and in the budget."""
        if (keys := self.noise_keys(len(x))) is not None and paired is not False:
            keys = jnp.where(paired, keys[np.arange(len(x)) // 2 * 2], keys)
        if derivatives == Derivatives.NONE and not linearises:
            differentiate = None
        request = Request(
            problem.rounded(x), counted, keys, differentiate, derivatives, is_leading, linearises
        )
        found = problem.evaluate(request)
        ledger, score = self.absorbing(x, request.points, found.outputs, found.constraints, counted)
        ledger = replace(ledger, best_x=problem.decode(ledger.g))
        if found.differentiated is not None:
            ledger = ledger.charge(found.differentiated.astype(jnp.int32) * problem.n_objectives)
        outputs = jnp.where(counted[:, None], found.outputs, jnp.nan)
        return ledger, score, found._replace(outputs=outputs)

    def absorbing(
        self, x: Array, points: Array, outputs: Array, constraints: Array | None, counted: Array
    ) -> tuple["Ledger", Score]:
        """This ledger with some evaluations counted and its best points kept, and their scores.

        Args:
            x: The rows as the variant has them.
            points: Those rows as they were evaluated, with whole numbers rounded.
            outputs: The objectives at each point.
            constraints: A row for each point that begins with its violation, or None.
            counted: A mask of the rows that were evaluated.
        """
        archive = self.archive
        if archive is not None:
            archive = _offered(archive, points, outputs, constraints, counted)
        score = _score_of(outputs, constraints, counted)
        return replace(self.noting(x, score, counted), archive=archive), score

    def noting(self, x: Array, score: Score, counted: Array) -> "Ledger":
        """This ledger with the `counted` rows of `x` paid for, and the best of them remembered."""
        row = score.argmin()
        best = jax.tree.map(lambda leaf: lookup(leaf, row), (x, replace(score, objectives=None)))
        g, fg = select(best[1] < self.fg, best, (self.g, self.fg))
        return replace(self, g=g, fg=fg, n_evals=self.n_evals + counted.sum(dtype=jnp.int32))

    def evaluate_one(self, problem: ProblemView, x: Array) -> tuple["Ledger", Score]:
        """Score the point of the box nearest to `x`."""
        ledger, score = self.evaluate(problem, problem.box.clip(x)[None], inside=True)
        return ledger, score[0]

    def differentiate(self, problem: ProblemView, x: Array, fx: Score) -> tuple["Ledger", Array]:
        """The gradient of `fx.level` at an evaluated point, for the price of one evaluation."""
        found = problem.evaluate(Request.at(problem.rounded(x), self.noise_keys(1), self.left > 0))
        gradient = found.output_jacobian[0]
        if found.constraint_jacobian is not None:
            gradient = jnp.where(fx.feasible, gradient, found.constraint_jacobian[0])
        gradient = gradient if problem.integer is None else jnp.where(problem.integer, 0, gradient)
        return self.charge(1), jnp.where(self.left > 0, gradient, jnp.nan)

    def level(self, problem: ProblemView, x: Array, start: Score) -> Array:
        """What a descent from `start` lowers, for autodiff. Its calls must be paid by `charge`."""
        found = problem.objective.at(problem.rounded(x), self.noise_keys(1))
        return Score(f=found.f, violation=found.violation)[0].level(start)

    def charge(self, gradients: Array | int) -> "Ledger":
        paid = jnp.minimum(self.left, gradients).astype(jnp.int32)
        return replace(self, n_evals=self.n_evals + paid, n_gradients=self.n_gradients + paid)


def _score_of(outputs: Array, constraints: Array | None, counted: Array) -> Score:
    """The scores of some rows. Those that are not `counted` get the worst one."""
    return Score.of_outputs(outputs, Evaluation(outputs, constraints).violation, valid=counted)


@segments.shared
def _offered(
    archive: Archive, points: Array, outputs: Array, constraints: Array | None, counted: Array
) -> Archive:
    """The archive after a request, whose feasible `counted` points are offered to it."""
    score = _score_of(outputs, constraints, counted)
    return archive.offered(points, score.vector, score.is_sound)


def _first(count: Array, wanted: Array | None, n: int) -> Array:
    """A mask of the first `count` wanted rows out of `n`."""
    if wanted is None:
        return jnp.arange(n, dtype=jnp.int32) < count

    def counted_off() -> Array:
        return wanted & (jnp.cumsum(wanted, dtype=jnp.int32) <= count)

    # The budget mostly covers all rows or none. A CPU gains by testing for that.
    def if_needed() -> Array:
        return if_any((count > 0) & (count < n), counted_off, wanted & (count > 0))

    return by_platform(cpu=if_needed, default=counted_off)
