"""Differentiating through `run`, at the point that it found and without unrolling its loop."""

from jaxpso.driver.derivatives.rules import differentiable

__all__ = ["differentiable"]
