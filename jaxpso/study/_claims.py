"""What a stored cell must agree with to count as this cell's result."""

import functools
import math
from typing import Any

from jaxpso._compile import names
from jaxpso._core.problem import Problem
from jaxpso._evaluate.traced import trace_problem
from jaxpso.store import descriptions, migrations, recheck
from jaxpso.store.identity import Identity, Verdict
from jaxpso.study._cells import Cell


class Claim:
    """Make it before the cell runs, and under the cell's precision."""

    def __init__(self, cell: Cell, problem: Problem) -> None:
        self._cell, self._problem = cell, problem
        self._is_users_function = ":" in cell.function.name
        has_code = self._is_users_function or names.of(cell.variant) is None
        self._identity = Identity(cell.variant, problem) if has_code else None
        self._record: Any = self._identity and self._identity.record
        self._described = descriptions.of_problem(problem) if self._is_users_function else None

    def header(self) -> dict[str, Any]:
        """For the cell's file, once it has run."""
        return {
            "problem": self._described,
            "f_opt": self._problem.f_opt,
            "all_settings": self._all_settings,
            "identity": self._identity and self._identity.settle(self._record),
        }

    def compare(self, about: dict[str, Any], arrays: dict[str, Any]) -> Verdict:
        if difference := self._other_setting(about):
            return Verdict(difference)
        if self._identity is not None and about.get("identity"):
            verdict = self._identity.compare(about["identity"])
        elif "identity" in about and bool(about["identity"]) != bool(self._identity):
            return Verdict("the variant is other code")
        else:
            difference = descriptions.difference(about["problem"], self._described)
            verdict = Verdict(difference, is_indirect=True)
        if verdict.difference or not (verdict.is_indirect and self._can_recheck):
            return verdict
        bests = arrays["best_x"], arrays["best_f"], arrays["violation"], arrays["curve"][:, 0]
        traced = trace_problem(self._problem, twice=False).problem
        return verdict._replace(difference=recheck.of_jax_runs(traced, *bests))

    @property
    def _can_recheck(self) -> bool:
        return self._is_users_function and self._problem.space is None

    @functools.cached_property
    def _all_settings(self) -> dict[str, Any]:
        """With the defaults, which the file's name leaves out."""
        variant = descriptions.of_variant(self._cell.variant)
        return {
            "variant": migrations.with_first_revision(variant)
            if self._cell.first_revision
            else variant,
            "problem": descriptions.of_box(self._problem) | descriptions.of_modes(self._problem),
        }

    def _other_setting(self, about: dict[str, Any]) -> str | None:
        was, now = about["f_opt"], self._problem.f_opt
        if was != now and (was is None or now is None or not math.isclose(was, now, rel_tol=1e-12)):
            return f"f_opt was {was}, but is now {now}"
        if (stored := about.get("all_settings")) is None:
            return None
        variant = descriptions.with_added_options(stored["variant"], self._cell.variant)
        return descriptions.difference(stored | {"variant": variant}, self._all_settings)
