"""The methods of `auto` for several objectives. They work on the archive of the whole run.

Three of them minimise an aim, which is a scalarisation of the objectives. The fourth breeds
children of the archive's points.
"""

from jaxpso.methods.fronts.breeding import Breeding
from jaxpso.methods.fronts.descents import FrontSQP
from jaxpso.methods.fronts.strategy import FrontCMAES
from jaxpso.methods.fronts.sweeps import FrontCoordinateSearch

__all__ = ["Breeding", "FrontCMAES", "FrontCoordinateSearch", "FrontSQP"]
