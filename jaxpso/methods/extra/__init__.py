"""Extra points, for workers that would wait: the most promising ones by a model of the calls.

This is NumPy on the host, and it keeps no state.
"""

from jaxpso.methods.extra.proposals import points

__all__ = ["points"]
