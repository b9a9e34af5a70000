"""`auto` on masks, orders and unordered choices."""

from jaxpso.variants.auto.discrete.search import BATCH, DiscreteState, IteratedSearch, suits

__all__ = ["BATCH", "DiscreteState", "IteratedSearch", "suits"]
