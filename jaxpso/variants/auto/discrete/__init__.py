"""`auto` on masks, orders and unordered choices."""

from jaxpso.variants.auto.discrete.search import (
    BATCH,
    DiscreteState,
    IteratedSearch,
    first_count,
    suits,
)

__all__ = ["BATCH", "DiscreteState", "IteratedSearch", "first_count", "suits"]
