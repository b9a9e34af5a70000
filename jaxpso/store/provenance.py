"""Whether stored work is the answer to this question: for checkpoints, searches and studies alike.

Settings are compared as they are. JAX code is known by what it traces to, and Python code by all
that it reaches. A trace changes with JAX and jaxpso, so after an upgrade JAX code is known as
Python code is, and by some of its values.
"""

import functools
import platform
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import disk, fingerprint, internals, names, patches, segments
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import trace
from jaxpso._core.variant import Variant, start
from jaxpso._evaluate.evaluator import evaluate_points
from jaxpso._evaluate.objective import Outside
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import sources
from jaxpso._util.trees import freeze, is_numeric
from jaxpso.store import descriptions, migrations, reach

Record = dict[str, Any]  # for JSON

_MOST_POINTS = 4  # that are evaluated again


class Verdict(NamedTuple):
    """It is the same question if there is no difference, as far as can be told."""

    difference: str | None = None
    doubts: tuple[str, ...] = ()  # what could not be compared
    can_vouch: bool = False  # the problem's `version` would overrule the difference


class Bests(NamedTuple):
    """The best point of each stored run, its numbers, and the run's first value."""

    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray | None
    first_f: np.ndarray


class Provenance:
    """The question of one call. `more` has the settings beyond the variant's and the problem's."""

    def __init__(self, variant: Variant, problem: Any, record: Any = None, /, **more: Any) -> None:
        patches.look()
        self._variant = variant
        self._problem = problem
        self._further = more
        self._code: Record | None = None
        groups: Record = {"problem": reach.functions_of(problem)}
        groups |= {"variant": {"variant": variant}, "record": {"record": record}}
        # jaxpso's own code is known by its names, and its data by the trace and the settings.
        self._roots = {k: roots for k, roots in groups.items() if names.of(freeze(roots)) is None}

    @functools.cached_property
    def settings(self) -> Record:
        """For a file."""
        own = {"variant": descriptions.of_variant(self._variant)}
        own["problem"] = descriptions.of_box(self._problem)
        return own | descriptions.of_modes(self._problem) | self._further

    def code(self) -> Record:
        """For a file: the user's code and data. Call this once before the functions run.

        Later calls leave out the parts that they have changed by running, such as a counter.
        """
        if self._code is None:
            self._code = self._present
            return self._code
        kept = {}
        for name, parts in self._code["parts"].items():
            before = self._present["parts"].get(name, {})
            now = reach.parts_of(self._roots.get(name, {}))
            kept[name] = {k: part for k, part in parts.items() if before.get(k) == now.get(k)}
        self._code = self._code | {"parts": kept}
        return self._code

    def compare(self, settings: Record, code: Record | None, bests: Bests | None = None) -> Verdict:
        """With what `settings` and `code` once were. The first releases stored no `code`."""
        stored = dict(settings)
        given = dict(self.settings)
        if "variant" in stored:
            stored["variant"] = migrations.of_variant(stored["variant"], self._variant)
        if code is None and "f" in stored.get("problem", ()):
            given["problem"] = given["problem"] | descriptions.of_functions(self._problem)
        elif "problem" in stored:
            known = given["problem"]
            stored["problem"] = {k: v for k, v in stored["problem"].items() if k in known}
        if difference := descriptions.difference(stored, given):
            return Verdict(difference)
        verdict = Verdict(doubts=self._unrecorded()) if code is None else self._compare_code(code)
        is_known = code is not None and _have_same_trace(code, self._present, "problem")
        is_vouched = is_known or self._problem.version is not None
        if verdict.difference or is_vouched or bests is None or self._problem.in_python:
            return verdict
        return verdict._replace(difference=self.recheck(bests))

    def require(self, verdict: Verdict, code: Any, what: str, refusal: Any, level: int) -> None:
        """Raise if `what` answers another question, and warn if it may. Then adopt its `code`.

        `refusal` turns the difference into a message. `level` is the warning's stack level.
        """
        self._code = code or self._code
        advice = f"give version={code['version']!r}" if code else "name a new file or folder"
        if verdict.difference:
            way_out = f". If that does not change the values, {advice}" if verdict.can_vouch else ""
            raise ValueError(refusal(verdict.difference) + way_out)
        if verdict.doubts:
            condition = "If it is" if code else "If it is not"
            message = f"{doubt_message(what, verdict.doubts)}. {condition}, {advice}"
            warnings.warn(message, stacklevel=level + 1)

    def recheck(self, bests: Bests) -> str | None:
        """Evaluate stored points again. One that agrees will do, as one may sit at a jump of f."""
        first = None
        for i in () if self._problem.noisy else np.flatnonzero(np.isfinite(bests.f))[:_MOST_POINTS]:
            violation = 0 if bests.violation is None else bests.violation[i]
            found = self._disagreement(bests.x[i], bests.f[i], violation, bests.first_f[i])
            if found is None:
                return None
            first = first or found
        return first

    def _disagreement(self, x: np.ndarray, f: float, violation: float, first: float) -> str | None:
        """The run's `first` value, and that of a point nearby, show the size of rounding errors."""
        problem = self._problem
        points = x[None]
        if not problem.in_python:
            nearby = 0.99 * x + 0.006 * problem.flat("lower") + 0.004 * problem.flat("upper")
            points = np.stack([x, nearby])
        found = evaluate_points(self._traces, problem.rounded(points, np))
        scale = abs(f) + sum(abs(each) for each in (first, *found.f[1:]) if np.isfinite(each))
        now = np.nan_to_num(found.constraints[0, 0], nan=np.inf, posinf=np.inf)
        compared = ("f", f, found.f[0], scale), ("the violation", violation, now, 1 + violation)
        for name, old, new, unit in compared:
            if old != new and not abs(new - old) <= np.finfo(x.dtype).eps ** 0.6 * unit:
                return f"{name} at its best point was {old}, and is now {new}"
        return None

    @functools.cached_property
    def _traces(self) -> Traces:
        return trace_objective(self._problem, plain=internals.OBSTACLE is not None)

    @functools.cached_property
    def _present(self) -> Record:
        parts = {name: reach.parts_of(roots) for name, roots in self._roots.items()}
        traces = {"problem": self._of_objective()}
        if "variant" in self._roots:
            traces["variant"] = _of_trace(self._of_variant, is_all=True) | {"values": None}
        found: Record = {"software": _software(), "parts": parts, "traces": traces}
        found["data"] = descriptions.describe(list(filter(is_numeric, self._problem.args)))
        return found | {"version": self._problem.version or sources.digest(found)[:8]}

    def _of_objective(self) -> Record | None:
        traces = self._traces
        if not traces.functions:
            return None

        def whole() -> Fingerprint:
            differentiated = self._variant.traits.gradients or "variant" in self._roots
            data = fingerprint.of([function.operands for function in traces.functions])
            return fingerprint.combine(traces.fingerprint(differentiated), data)

        is_all = not self._problem.in_python
        values = descriptions.of_values(self._problem, traces) if is_all else None
        return _of_trace(whole, is_all) | {"values": values}

    def _of_variant(self) -> Fingerprint:
        def two_generations(variant: Variant, view: Any, key: Any, max_evals: Any) -> Any:
            return variant.step(start(variant, view, key, max_evals, None), view)

        view = self._problem.view(Outside(segments.pause, self._problem.constrained))
        key = jax.eval_shape(jax.random.key, 0)
        found = trace(two_generations, self._variant, view, key, np.int32(0))
        data = fingerprint.of([*found.constants, *jax.tree.leaves(self._variant)])
        return fingerprint.combine(found.graph.fingerprint, data)

    def _compare_code(self, stored: Record) -> Verdict:
        if (version := self._problem.version) is None:
            problem = self._compare_group("problem", stored)._replace(can_vouch=True)
        elif version != stored["version"]:
            problem = Verdict(f"version was {stored['version']!r}, but is now {version!r}")
        else:
            is_same = stored["data"] == self._present["data"]
            problem = Verdict(None if is_same else "the numbers in args have changed")
        verdicts = [problem, *(self._compare_group(name, stored) for name in ("variant", "record"))]
        found = next((each for each in verdicts if each.difference), Verdict())
        return found._replace(doubts=tuple(doubt for each in verdicts for doubt in each.doubts))

    def _compare_group(self, name: str, stored: Record) -> Verdict:
        was, now = (side["traces"].get(name) for side in (stored, self._present))
        is_same = _have_same_trace(stored, self._present, name)
        if is_same and was["is_whole"] and now["is_whole"]:
            return Verdict()
        subject = "f, args or constraints" if name == "problem" else f"the {name}"
        if (was is None) != (now is None) or (name in stored["parts"]) != (name in self._roots):
            return Verdict(f"{subject} is other code")
        if was and now and not is_same:
            if other := descriptions.difference(was["values"], now["values"], name):
                return Verdict(other)
            if stored["software"] == _software() and was["digest"] and now["digest"]:
                return Verdict(f"{subject} computes something else")
        parts = (side["parts"].get(name, {}) for side in (stored, self._present))
        return Verdict(*reach.compare(*parts))

    def _unrecorded(self) -> tuple[str, ...]:
        """What a file without `code` says nothing of. It has a Python function's source at most."""
        doubts = ["the variant's code"] if "variant" in self._roots else []
        if self._problem.in_python:
            parts = reach.parts_of(self._roots["problem"])
            doubts += [path for path, part in parts.items() if " in " in path and not part.under]
        return tuple(doubts)


def doubt_message(what: str, doubts: tuple[str, ...]) -> str:
    listed = ", ".join(doubts[:3]) + (", ..." if len(doubts) > 3 else "")
    return f"{what} is used, but jaxpso cannot tell whether this is as it was: {listed}"


def _software() -> str:
    """What a trace may change with. Constants that NumPy computes also depend on the processor."""
    versions = platform.python_version(), jax.__version__, np.__version__
    return sources.digest((versions, disk.SOURCE, disk.processor()))


def _of_trace(whole: Callable[[], Fingerprint], is_all: bool) -> Record:
    """A JAX that we do not know gives no digest."""
    is_unknown = internals.OBSTACLE is not None
    found = internals.with_fallback(lambda plain: None if plain else whole(), is_unknown)
    if found is None:
        return {"digest": None, "is_whole": False}
    return {"digest": found.digest[:16], "is_whole": is_all and not found.objects}


def _have_same_trace(first: Record, second: Record, name: str) -> bool:
    one, other = ((side["traces"].get(name) or {}).get("digest") for side in (first, second))
    return one is not None and one == other
