"""A generation's own loops, within an accelerator's strides of many generations.

A GPU waits for its host at each test of a loop, and at the test before a branch that has a loop.
So a stride leaves out rare steps, such as a local search, and is done again if one was due. A
short loop takes all its passes without a test. The loop hands the variant a `PacedLedger`, which
tells it that it is in a stride, and on which it notes a rare step that was due.
"""

import dataclasses
import enum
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

# The longest loop that takes all its passes. A pass on a cheap objective is shorter than a wait.
_FEW_PASSES = 32


class Pace(enum.Enum):
    """The place of a generation in an accelerator's loop."""

    IN_STRIDE = enum.auto()  # rare steps are left out
    REDONE = enum.auto()  # its stride has been thrown away


@pytree_dataclass
class PacedLedger(Ledger):
    """A ledger during one generation of an accelerator's loop."""

    lacks_rare_step: Array | None = None  # None where rare steps are taken

    @classmethod
    def of(cls, ledger: Ledger, pace: Pace) -> "PacedLedger":
        lacks_rare_step = jnp.zeros((), bool) if pace is Pace.IN_STRIDE else None
        return cls(**vars(ledger), lacks_rare_step=lacks_rare_step)

    def without_pace(self) -> Ledger:
        fields = dataclasses.fields(Ledger)
        return Ledger(**{field.name: getattr(self, field.name) for field in fields})


def rarely(condition: Array, branch: Callable[[T], T], operand: T) -> T:
    """Apply `branch` where `condition` holds, as `when` does, for a rare step that has a loop.

    An accelerator then tests for the step only once in many generations. For that, `operand` must
    hold the run's ledger, and the variant must have the trait `inner_loops`.
    """
    if not any(map(_omits_rare_steps, jax.tree.leaves(operand, is_leaf=_is_paced))):
        return when(condition, branch, operand)

    def noted(node: PyTree) -> PyTree:
        if not _is_paced(node):
            return node
        return replace(node, lacks_rare_step=node.lacks_rare_step | condition)

    return jax.tree.map(noted, operand, is_leaf=_is_paced)


def repeat_at_most(
    passes: int, condition: Callable[[T], Array], body: Callable[[T], T], operand: T
) -> T:
    """Apply `body` while `condition` holds, as `repeat` does, for a loop of at most `passes`.

    Where `takes_all_passes` holds for the ledger in `operand`, the loop makes no test.
    """
    nodes = jax.tree.leaves(operand, is_leaf=_is_paced)
    if not any(takes_all_passes(node, passes) for node in nodes):
        return repeat(condition, body, operand)
    return lax.fori_loop(0, passes, lambda _, now: masked(condition(now), body, now), operand)


def takes_all_passes(ledger: Ledger, passes: int) -> bool:
    """Whether a loop of at most `passes` computes them all, because its tests would cost more.

    That needs an accelerator, a cheap objective, and a variant with the trait `inner_loops`.
    """
    return _is_paced(ledger) and passes <= _FEW_PASSES


def _is_paced(node: PyTree) -> bool:
    return isinstance(node, PacedLedger)


def _omits_rare_steps(node: PyTree) -> bool:
    return _is_paced(node) and node.lacks_rare_step is not None
