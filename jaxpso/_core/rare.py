"""Steps that a variant seldom takes, and that have loops of their own, such as a local search.

A GPU waits for its host at the test before such a step, even when the step is not due. So an
accelerator's loop leaves these steps out. If one turns out to be due, the loop throws those
generations away and computes them again in full. The ledger carries the news in both directions.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core.ledger import Ledger
from jaxpso._util.control import masked, repeat, when
from jaxpso._util.trees import PyTree, pytree_dataclass

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pace:
    """How an accelerator's loop runs a generation."""

    stride: int  # the passes of a loop between two tests for its end
    omits_rare_steps: bool


@pytree_dataclass
class PacedLedger(Ledger):
    """A ledger during one generation of an accelerator's loop."""

    _: dataclasses.KW_ONLY
    pace: Pace
    lacks_rare_step: Array

    @classmethod
    def of(cls, ledger: Ledger, pace: Pace) -> "PacedLedger":
        return cls(**vars(ledger), pace=pace, lacks_rare_step=jnp.zeros((), bool))

    def without_pace(self) -> Ledger:
        fields = dataclasses.fields(Ledger)
        return Ledger(**{field.name: getattr(self, field.name) for field in fields})


def rarely(condition: Array, branch: Callable[[T], T], operand: T) -> T:
    """Apply `branch` where `condition` holds, as `when` does, for a rare step that has a loop.

    `operand` must hold the run's ledger, and the variant's traits must have `rare_steps`.
    """
    pace = _pace_in(operand)
    if pace is None or not pace.omits_rare_steps:
        return when(condition, branch, operand)

    def noted(node: PyTree) -> PyTree:
        if not _is_paced(node):
            return node
        return replace(node, lacks_rare_step=node.lacks_rare_step | condition)

    return jax.tree.map(noted, operand, is_leaf=_is_paced)


def repeat_mostly_once(condition: Callable[[T], Array], body: Callable[[T], T], operand: T) -> T:
    """Apply `body` while `condition` holds, as `repeat` does, for a loop that often has one pass.

    On an accelerator the later passes are a rare step, with one test for each stride of them.
    """
    pace = _pace_in(operand)
    if pace is None:
        return repeat(condition, body, operand)

    def one_pass(value: T) -> T:
        return masked(condition(value), body, value)

    def stride_of_passes(value: T) -> T:
        return lax.fori_loop(0, pace.stride, lambda _, now: one_pass(now), value)

    operand = one_pass(operand)
    return rarely(condition(operand), lambda now: repeat(condition, stride_of_passes, now), operand)


def _pace_in(tree: PyTree) -> Pace | None:
    nodes = jax.tree.leaves(tree, is_leaf=_is_paced)
    return next((node.pace for node in nodes if _is_paced(node)), None)


def _is_paced(node: PyTree) -> bool:
    return isinstance(node, PacedLedger)
