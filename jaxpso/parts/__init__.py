"""The parts from which variants are assembled."""

from jaxpso._core.swarm import Swarm
from jaxpso._core.variant import Variant
from jaxpso._util.control import repeat, select, when
from jaxpso.parts import bounds, exemplars, opposition, options, topologies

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
