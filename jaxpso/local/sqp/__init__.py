"""A quasi-Newton descent with bounds and constraints, which takes one batch of points at a time."""

from jaxpso.local.sqp.descent import AUTODIFF, FORWARD, Descent, Units

__all__ = ["AUTODIFF", "FORWARD", "Descent", "Units"]
