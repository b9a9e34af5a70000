"""When a search that keeps looking around its best point counts as having ended at a minimum."""

from typing import Any

from jaxpso.parts import Evidence

# The evaluations without a gain that a coordinate needs. They show a minimum where slopes cannot,
# as at a kink.
_IDLE_FOR_REAL = 300
_IDLE_FOR_WHOLE = 10


def has_settled(evidence: Evidence, has_descended: Any) -> Any:
    """For a batch of finished runs, whether each has long found nothing better.

    `has_descended` says that a descent has come to rest at the best value.
    """
    n_real = (evidence.widths > 0).sum(axis=-1)
    n_whole = evidence.widths.shape[-1] - n_real
    for_reals = evidence.xp.where(has_descended, 0, _IDLE_FOR_REAL * n_real)
    return evidence.idle >= for_reals + _IDLE_FOR_WHOLE * n_whole
