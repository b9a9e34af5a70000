"""Levenberg-Marquardt for a fit, with bounds and constraints, and its restarts."""

from jaxpso.methods.levenberg.method import LevenbergMarquardt
from jaxpso.methods.levenberg.restarts import Restarts, suits

__all__ = ["LevenbergMarquardt", "Restarts", "suits"]
