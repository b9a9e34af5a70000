"""Domination, ranks and crowding, for variants that take several objectives."""

from jaxpso._core.pareto import *  # noqa: F403
