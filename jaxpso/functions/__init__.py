"""Test problems. Each takes the dimension and returns a Problem with `f_opt` and `x_opt`."""

from jaxpso.functions import classic
from jaxpso.functions.cec import cec2013
from jaxpso.functions.classic import *  # noqa: F403
from jaxpso.functions.composition import cf1
from jaxpso.functions.large_scale import large
from jaxpso.functions.polyphase import radar
from jaxpso.functions.transforms import rotated, shifted

__all__ = ["cec2013", "cf1", "large", "radar", "rotated", "shifted"]
__all__ += classic.__all__
