"""Levenberg-Marquardt for a fit, with bounds and constraints, and its restarts."""

from jaxpso.local.levenberg.descent import Levenberg
from jaxpso.local.levenberg.restarts import Restarts, suits

__all__ = ["Levenberg", "Restarts", "suits"]
