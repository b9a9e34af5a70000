"""Whether float32 can tell apart the values that Python computes in float64."""

from typing import Any, NoReturn

import numpy as np

from jaxpso._evaluate.batch import Batch
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._util import precision

_SUBJECTS = dict.fromkeys(("constraints", "equalities"), "the values of the constraints")
_SUBJECTS["f"] = "the values of f"
_SAMPLE = 16  # points
_MOST_KEPT = 1000  # values, until the points span the box
_LEAST_SPAN = 0.25  # of the box. Points that are closer may well have all but equal values


class Resolution:
    """A guard that refuses such values. It judges by the first points that span the box.

    A good search ends among values that no precision tells apart, so later ones say nothing.
    """

    def __init__(self, functions: list[UserFunction]) -> None:
        self._functions = functions
        self._count = 0
        self._corners: list[np.ndarray] = []
        self._samples = {_SUBJECTS[each.form.role]: np.zeros(0) for each in functions}

    def stop_sampling(self) -> None:
        self._samples = {}

    def look_at(self, batch: Batch) -> None:
        if not self._functions or batch.points.dtype != np.float32 or not len(batch.points):
            return
        least = np.fmin.reduce(batch.outputs)
        for returned in self._functions[-1].minimised(least)[
            (least < -1) & precision.is_out_of_range(least)
        ]:
            _refuse(f"f has returned {returned}, which float32 cannot hold")
        if not self._samples:
            return
        points = np.vstack([*self._corners, batch.points])
        self._corners = [points.min(axis=0), points.max(axis=0)]
        self._count += len(batch.points)
        walls: Any = self._functions[0].form.walls
        width = np.nan_to_num(walls.value[1] - walls.value[0], posinf=0)  # unknown if it is traced
        is_wide = (np.ptp(points, axis=0) > _LEAST_SPAN * width).any()
        for subject, known in list(self._samples.items()):
            new = batch.f
            if subject != _SUBJECTS["f"]:  # those that hold need not be told apart
                new = batch.constraints[batch.constraints[:, 0] > 0, 1:].max(axis=1)
            values = np.union1d(known, new[np.isfinite(new)])
            self._samples[subject] = values[:: 1 + len(values) // _MOST_KEPT]
            if is_wide and self._count >= _SAMPLE and len(values) > 1:
                del self._samples[subject]
                self._judge(subject, values)

    def _judge(self, subject: str, values: np.ndarray) -> None:
        best, typical = values[0], values[len(values) // 2]
        is_lost = precision.is_narrow(best, typical) or precision.is_out_of_range(values).all()
        if is_lost and not precision.is_exact(values):
            if subject == _SUBJECTS["f"]:
                best, typical = map(self._functions[-1].minimised, (best, typical))
            _refuse(f"float32 can hardly tell {subject} apart, such as {best} and {typical}")


def _refuse(finding: str) -> NoReturn:
    raise ValueError(f"{finding}. {precision.REMEDY}, or shift and scale them")
