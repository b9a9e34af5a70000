"""A quasi-Newton descent with bounds and constraints, which takes one batch of points at a time."""

from jaxpso.local.sqp.descent import AUTODIFF, FORWARD, MOST_TRIALS, Descent, first_method
from jaxpso.local.sqp.stencil import Stencil
from jaxpso.local.sqp.units import Units

__all__ = ["AUTODIFF", "FORWARD", "MOST_TRIALS", "Descent", "Stencil", "Units", "first_method"]
