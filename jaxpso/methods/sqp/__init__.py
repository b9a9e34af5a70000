"""A quasi-Newton descent with bounds and constraints, which takes one batch of points at a time."""

from jaxpso.methods.sqp.descent import Descent, first_method
from jaxpso.methods.sqp.method import SQP
from jaxpso.methods.sqp.stencil import Stencil
from jaxpso.methods.sqp.units import Units

__all__ = ["SQP", "Descent", "Stencil", "Units", "first_method"]
