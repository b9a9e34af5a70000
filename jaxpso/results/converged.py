"""Whether the runs of a result have ended at a minimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.evidence import Evidence
from jaxpso._core.status import Status
from jaxpso._core.swarm import Swarm
from jaxpso._util import checks


def of_runs(result: Any) -> Any:
    """A flag for each run of a `Result` whose values are those that were minimised."""
    xp = _array_module(result)
    status = xp.asarray(result.status)
    is_settled = (status == Status.CONVERGED.value) | (status == Status.EXHAUSTED.value)
    with np.errstate(invalid="ignore", over="ignore"):
        if (evidence := evidence_of(result)) is not None:
            is_settled = (is_settled | result.state.has_settled(evidence)) & evidence.is_resolved
    return is_settled & xp.isfinite(xp.asarray(result.best_f)) & (xp.asarray(result.violation) == 0)


def evidence_of(result: Any) -> Evidence | None:
    """None for a result without a state, or from an early file, which lacks the box."""
    if not isinstance(result.state, Swarm) or result.widths is None:
        return None
    ledger = result.state.ledger
    found = ledger.g, ledger.fg.f, result.widths, result.n_evals, result.history
    with np.errstate(invalid="ignore", over="ignore"):
        return Evidence.of(_array_module(result), *found)


def _array_module(result: Any) -> Any:
    """NumPy where it can read the arrays, as JAX would compile each operation."""
    if checks.is_traced(result):
        return jnp
    is_local = all(getattr(a, "is_fully_addressable", True) for a in jax.tree.leaves(result))
    return np if is_local else jnp
