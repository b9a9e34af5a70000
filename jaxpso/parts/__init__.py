"""The parts from which variants are assembled. The bundled variants use nothing else."""

from jaxpso._core.archive import Archive
from jaxpso._core.box import Box
from jaxpso._core.encoding import Encoding
from jaxpso._core.evidence import Evidence
from jaxpso._core.ledger import Ledger
from jaxpso._core.options import Coefficient
from jaxpso._core.pace import rarely, repeat_at_most, takes_all_passes
from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._core.seen import Seen
from jaxpso._core.swarm import Swarm, scatter, scatter_leading
from jaxpso._core.variant import Traits, Variant
from jaxpso._core.view import ProblemView
from jaxpso._evaluate.evaluation import Derivatives, Evaluation
from jaxpso._util.control import if_any, in_any_run, is_small, repeat, select, when
from jaxpso._util.trees import PyTree
from jaxpso._util.trees import pytree_dataclass as state
from jaxpso.parts import (
    bounds,
    exemplars,
    genetic,
    kernels,
    method,
    opposition,
    options,
    pareto,
    topologies,
)

__all__ = [
    "Archive",
    "Box",
    "Coefficient",
    "Derivatives",
    "Encoding",
    "Evaluation",
    "Evidence",
    "Ledger",
    "ProblemView",
    "Rng",
]
__all__ += ["PyTree", "Score", "Seen", "Swarm", "Traits", "Variant"]
__all__ += [
    "if_any",
    "in_any_run",
    "is_small",
    "rarely",
    "repeat",
    "repeat_at_most",
    "scatter",
    "scatter_leading",
    "select",
    "state",
    "takes_all_passes",
    "when",
]
__all__ += [
    "bounds",
    "exemplars",
    "genetic",
    "kernels",
    "method",
    "opposition",
    "options",
    "pareto",
    "topologies",
]
