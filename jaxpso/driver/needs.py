"""What a program needs of the machine, read from the program itself."""

import re
import weakref
from typing import Any, NamedTuple

import jax

from jaxpso._core.objective import probe
from jaxpso._core.problem import Problem

# A batched LAPACK call holds one of XLA's threads while it waits for the others, so one such call
# on each core would wait for ever.
_BATCHED_LAPACK = re.compile(r"@lapack_.* : \(tensor<(\d+x){3}")


class Needs(NamedTuple):
    scratch: int  # bytes on one device, beside the state
    to_run_alone: bool


_known: weakref.WeakKeyDictionary[Any, Needs] = weakref.WeakKeyDictionary()


def needs_of(advance: jax.stages.Traced, *compiled: jax.stages.Compiled) -> Needs:
    """What a job's programs need. Finding out takes as long as a small job, so it is kept."""
    if advance.jaxpr not in _known:
        reports = (program.memory_analysis() for program in compiled)
        _known[advance.jaxpr] = Needs(
            scratch=max(getattr(report, "temp_size_in_bytes", 0) for report in reports),
            to_run_alone=_runs_alone(advance.lower()),
        )
    return _known[advance.jaxpr]


def objective_runs_alone(problem: Problem) -> bool:
    return _runs_alone(probe.lower(problem))


def _runs_alone(program: jax.stages.Lowered) -> bool:
    return bool(_BATCHED_LAPACK.search(program.as_text()))
