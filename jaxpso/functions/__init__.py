"""Test problems. Each function returns a Problem, with `f_opt` and `x_opt` where they are known."""

from jaxpso.functions import classic
from jaxpso.functions.cec import cec2013
from jaxpso.functions.cec_later import cec2017, cec2022
from jaxpso.functions.classic import *  # noqa: F403
from jaxpso.functions.composition import cf1
from jaxpso.functions.designs import car_side_impact, two_bar_truss, welded_beam
from jaxpso.functions.fronts import dtlz, true_front, zdt
from jaxpso.functions.large_scale import large
from jaxpso.functions.polyphase import radar
from jaxpso.functions.transforms import rotated, shifted

__all__ = ["cec2013", "cec2017", "cec2022", "cf1", "large", "radar", "rotated", "shifted"]
__all__ += ["car_side_impact", "dtlz", "true_front", "two_bar_truss", "welded_beam", "zdt"]
__all__ += classic.__all__
