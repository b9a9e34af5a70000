"""A block of runs in progress."""

from typing import Any

import jax

from jaxpso._compile.routines import answered
from jaxpso._core.run import Run
from jaxpso.driver.plans.plan import Plan


class Block:
    """Runs on a JAX objective. `arrays` is None until the first swarms have been evaluated."""

    def __init__(self, plan: Plan, first: int, saved: Run | None) -> None:
        self.plan = plan
        self.first = first
        self.arrays: Any = None
        if saved is not None:
            # Padding repeats the last run, which leaves the others unchanged.
            numbers = range(first, first + plan.block_size)
            own = jax.tree.map(lambda leaf: leaf.take(numbers, 0, mode="clip"), saved)
            self.arrays = plan.as_arrays(own)

    @property
    def runs(self) -> Run:
        """The runs after their last whole generation."""
        return self.plan.as_runs(self.arrays)

    @property
    def is_running(self) -> bool:
        return self.plan.is_running(self.arrays)

    @property
    def is_within_generation(self) -> bool:
        """Whether the runs have paused between two of their states."""
        return False

    @property
    def n_unsettled(self) -> int:
        """The evaluations that have been told, and that the runs' ledgers lack."""
        return 0

    def so_far(self) -> Run | None:
        return None if self.arrays is None else self.runs

    def advance(self, generations: int) -> None:
        """Evaluate the first swarms if that is still to do, or else go on."""
        if self.arrays is None:
            self.arrays = answered(self.plan.begin(self.first), self.plan.evaluator.answer)
        else:
            self.arrays = self.plan.advance(self.arrays, generations)
        self.plan.wait_for(self.arrays)
