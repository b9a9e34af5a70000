"""What one call of `run`, or one `Search`, is asked to do, and the checks on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpso._core import float32
from jaxpso._core.convergence import Tolerance
from jaxpso._core.variant import Variant, check_start
from jaxpso._util import checks
from jaxpso._util.trees import PyTree, freeze


class Job(NamedTuple):
    """All that the runs have in common. It is a PyTree, and the argument of their programs."""

    variant: Variant
    problem: Any  # the user's Problem on the host, and its view in a program
    key: Array
    max_evals: Any
    x0: Array | None
    target: Any  # of what is minimised; NaN when off
    patience: Any
    snapshots: Any  # the shares of the budget at which they are due
    record: PyTree  # a frozen function of the state, or None
    tolerance: Tolerance | None

    @classmethod
    def of(
        cls,
        variant: Variant,
        problem: Any,
        key: Any,
        max_evals: Any,
        x0: PyTree = None,
        target: Any = None,
        patience: Any = None,
        tol: Any = None,
        n_records: Any = 101,
        record: Callable[[Any], PyTree] | None = None,
    ) -> "Job":
        """From the user's arguments."""
        max_evals, x0 = check_start(variant, problem, max_evals, x0)
        for name, stop in {"target": target, "tol": tol}.items():
            if stop is not None and problem.n_objectives > 1:
                raise ValueError(
                    f"{name} is for one objective, as a front has no best point; stop by "
                    "max_evals, max_seconds, patience or a callback"
                )
        if not checks.is_traced(patience):
            patience = checks.MAX_COUNT if patience is None else checks.whole("patience", patience)
        target = np.nan if target is None else checks.real("target", target)
        float32.check_target(target)
        target = -target if problem.signs[0] < 0 else target
        snapshots = np.linspace(0, 1, checks.whole("n_records", n_records, 2, 10**6))
        rest = target, patience, snapshots, freeze(record), Tolerance.of(tol)
        return cls(variant, problem, checks.as_key(key), max_evals, x0, *rest)
