"""Studies: grids of runs, their store, their report, and the five papers' protocols.

They need the `study` extra.
"""

from jaxpso._util.checks import import_extra

import_extra("pandas", "study")
import_extra("matplotlib", "study")

from jaxpso.study._imports import add_runs  # noqa: E402
from jaxpso.study._report import report  # noqa: E402
from jaxpso.study._runner import run  # noqa: E402
from jaxpso.study._store import load  # noqa: E402
from jaxpso.study.papers.reproduce import reproduce  # noqa: E402

__all__ = ["add_runs", "load", "report", "reproduce", "run"]
