"""Many quasi-Newton descents side by side, whose points and gradients are evaluated together.

Each of a fixed number of slots holds a `Descent` of `sqp`, and takes a new start when that ends.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile.options import Tuning
from jaxpso._compile.plain import PlainProgram
from jaxpso._compile.program import Program
from jaxpso._core.problem import Problem
from jaxpso._core.view import ProblemView
from jaxpso._evaluate.evaluation import Derivatives, Evaluation, Request
from jaxpso._util.control import select
from jaxpso.methods import gradients
from jaxpso.methods.sqp.descent import Descent, first_method
from jaxpso.methods.sqp.units import Units
from jaxpso.optima.budget import Budget
from jaxpso.optima.points import Geometry, Points

_SLOTS = 32
_FEW_SLOTS = 4  # for a dear JAX function, whose gradient is computed in idle slots too
_MOST_ROWS = 64  # of one descent in a batch
_ITERATIONS = 200  # after which a descent is ended, with more for each coordinate
_ITERATIONS_PER_COORDINATE = 30

AnyArray = Any  # NumPy's on the host, and JAX's inside the program
# It gets the indices of some starts and where their descents are, and says which need not go on.
EarlyEnd = Callable[[np.ndarray, Points], np.ndarray]


class Orders(NamedTuple):
    """What the host tells each slot."""

    is_busy: AnyArray  # whether it has evaluated points to learn from
    begins: AnyArray  # whether it is to begin a new descent
    start: AnyArray
    reach: AnyArray  # the length of the first step
    is_thorough: AnyArray  # whether a descent that is stuck tries better slopes and a new Hessian


class Report(NamedTuple):
    """What each slot tells the host."""

    is_active: AnyArray
    x: AnyArray
    f: AnyArray
    violation: AnyArray
    iterations: AnyArray
    points: AnyArray  # its next batch
    wanted: AnyArray
    differentiates: AnyArray
    rejects: AnyArray  # the value from which it has no use for the gradient, or NaN


class Descents:
    """Descends from any number of starts, with one compiled program."""

    def __init__(
        self, problem: Problem, geometry: Geometry, budget: Budget, is_plain: bool
    ) -> None:
        self._budget = budget
        self._geometry = geometry
        self._derivatives = gradients.derivatives_for(None, problem)
        self._most_iterations = _ITERATIONS + _ITERATIONS_PER_COORDINATE * geometry.n_real
        self._n_slots = _FEW_SLOTS if budget.is_dear and not problem.in_python else _SLOTS
        n_rows = min(problem.dim + 1, _MOST_ROWS)

        points = np.zeros((self._n_slots, n_rows, problem.dim), geometry.dtype)
        no_slot = np.zeros(self._n_slots, bool)
        request = self._request(points, np.zeros(points.shape[:2], bool), no_slot)
        if self._derivatives != Derivatives.NONE:
            budget.expect(request._replace(points=request.points[:, :1]))
        idle = functools.partial(Descent.idle, constrained=problem.constrained)
        shapes = (
            jax.eval_shape(jax.vmap(idle), points[:, 0]),
            request.shapes(problem.constrained, 1),
        )
        slots, self._blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)

        view = problem.flattened().view(objective=())
        view = jax.tree.map(lambda bound: np.asarray(bound, geometry.dtype), view)
        step = functools.partial(_step, first_method(self._derivatives), n_rows)
        make = PlainProgram if is_plain else Program
        self._program = make(step, view, slots, self._blank, self._no_orders(), tuning=Tuning.QUICK)
        self._program.compile()
        self._view_leaves = jax.device_put(jax.tree.leaves(view))
        self._slot_leaves = jax.tree.leaves(slots)

    def run(
        self, starts: np.ndarray, reach: np.ndarray, may_end: EarlyEnd | None, is_thorough: bool
    ) -> Points:
        """The end of the descent from each start, whose first step has the length `reach`."""
        ends = Points.unevaluated(starts)
        held = np.full(self._n_slots, -1)  # the index of each slot's start, or -1 if it is free
        n_begun = 0
        evaluation = self._blank
        while n_begun < len(starts) or (held >= 0).any():
            orders = self._no_orders()
            orders.is_busy[:] = held >= 0
            orders.is_thorough[:] = is_thorough
            free = np.flatnonzero(held < 0)[: len(starts) - n_begun]
            held[free] = n_begun + np.arange(len(free))
            n_begun += len(free)
            orders.begins[free] = True
            orders.start[free] = starts[held[free]]
            orders.reach[free] = reach[held[free]]
            report = self._advance(evaluation, orders)

            busy = np.flatnonzero(orders.is_busy)
            here = Points.of(report.x[busy], report.f[busy], report.violation[busy])
            has_ended = ~report.is_active[busy] | (report.iterations[busy] > self._most_iterations)
            if may_end is not None and len(busy):
                has_ended |= may_end(held[busy], here)
            ends[held[busy]] = here
            held[busy[has_ended]] = -1

            goes_on = held >= 0
            wanted = report.wanted & goes_on[:, None]
            request = self._request(report.points, wanted, report.differentiates & goes_on)
            evaluation = self._budget.answer(request, report.rejects)
        return ends

    def _advance(self, evaluation: Evaluation, orders: Orders) -> Report:
        given = jax.tree.leaves((evaluation, orders))
        leaves = self._program([*self._view_leaves, *self._slot_leaves, *given])
        n_state = len(self._slot_leaves)
        self._slot_leaves = leaves[:n_state]
        return Report._make(map(np.asarray, leaves[n_state:]))

    def _no_orders(self) -> Orders:
        return Orders(
            is_busy=np.zeros(self._n_slots, bool),
            begins=np.zeros(self._n_slots, bool),
            start=np.zeros((self._n_slots, self._geometry.dim), self._geometry.dtype),
            reach=np.ones(self._n_slots, self._geometry.dtype),
            is_thorough=np.zeros(self._n_slots, bool),
        )

    def _request(self, points: AnyArray, wanted: AnyArray, differentiates: AnyArray) -> Request:
        if self._derivatives == Derivatives.NONE:
            return Request(points, wanted)
        return Request(points, wanted, None, differentiates, self._derivatives)


def _step(
    method: int,
    n_rows: int,
    problem: ProblemView,
    slots: Descent,
    evaluation: Evaluation,
    orders: Orders,
) -> tuple[Descent, Report]:
    """Let each slot learn from its last batch or begin anew, and then propose its next batch."""
    units = Units.of(problem)

    def of_slot(descent: Descent, found: Evaluation, order: Orders) -> tuple[Descent, Report]:
        stencil = descent.stencil(units)
        learnt = descent.learn(found, stencil, units, due=order.is_busy, thorough=order.is_thorough)
        idle = Descent.idle(order.start, descent.constrained)
        begun = idle.planned(order.reach, method).begin(order.start)
        descent = select(order.begins, begun, learnt)
        points, wanted = descent.propose(descent.stencil(units), units, n_rows)
        must_fall = descent.searching & (not descent.constrained)
        return descent, Report(
            is_active=descent.active,
            x=descent.x,
            f=descent.values[0],
            violation=jnp.maximum(descent.values[1:], 0).sum(),
            iterations=descent.iterations,
            points=points,
            wanted=wanted,
            differentiates=descent.differentiates,
            rejects=jnp.where(must_fall, descent.values[0], jnp.nan),
        )

    return jax.vmap(of_slot)(slots, evaluation, orders)
