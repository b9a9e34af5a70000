"""The parts from which variants are assembled."""

from jaxpso.parts import bounds, exemplars, opposition, options, topologies
from jaxpso.parts.control import repeat, select, when
from jaxpso.parts.swarm import Swarm
from jaxpso.parts.variant import Variant

__all__ = [
    "Swarm",
    "Variant",
    "bounds",
    "exemplars",
    "opposition",
    "options",
    "repeat",
    "select",
    "topologies",
    "when",
]
