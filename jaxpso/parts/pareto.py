"""Domination, ranks, crowding and thinning, for variants that take several objectives."""

from jaxpso._core.pareto import *  # noqa: F403
from jaxpso._core.thinning import *  # noqa: F403
