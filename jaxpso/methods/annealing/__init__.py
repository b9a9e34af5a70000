"""`annealing`, the search of `auto` on masks, orders and unordered choices."""

from jaxpso.methods.annealing.method import SimulatedAnnealing, suits

__all__ = ["SimulatedAnnealing", "suits"]
