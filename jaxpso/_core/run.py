"""A run in progress: its state, its history and its status."""

from typing import Any

from jax import Array

from jaxpso._util.trees import PyTree, pytree_dataclass


@pytree_dataclass
class History:
    """Snapshots at even steps of the budget. A run that stopped early repeats its last one."""

    evals: Array
    best_f: Array  # the best feasible value so far; the worst infinity before there is one
    recorded: PyTree  # what `record` asked for


@pytree_dataclass
class Run:
    """A run in progress, or a block of them."""

    state: Any
    history: History
    status: Array
    idle: Array  # generations since the last evaluation
