"""What the host knows of one run, from which a variant may propose extra points."""

from typing import NamedTuple

import numpy as np

from jaxpso._core.view import ProblemView


class Seen(NamedTuple):
    """A row in float64 for each call that has ended, and the points that are still out.

    The order of the rows may depend on timing.
    """

    x: np.ndarray
    f: np.ndarray  # a column for each objective, all minimised; NaN where the call failed
    violation: np.ndarray
    limits: np.ndarray  # some columns of the constraints, which hold where they are <= 0
    pending: np.ndarray
    problem: ProblemView
