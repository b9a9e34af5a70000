"""Whether stored work is the answer to this question: for checkpoints, searches and studies alike.

Settings are compared as they are. JAX code is known by what it traces to, and Python code by all
that it reaches. A trace changes with JAX and jaxpso, so after an upgrade JAX code is known as
Python code is, and by some of its values.
"""

import functools
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import disk, fingerprint, internals, names, patches, segments
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import trace
from jaxpso._core.variant import Variant, start
from jaxpso._evaluate.objective import Outside
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import checks, sources
from jaxpso._util.trees import freeze, is_numeric
from jaxpso.store import descriptions, migrations, reach
from jaxpso.store.parts import Survey
from jaxpso.store.recheck import Bests, Recheck, recheck

Record = dict[str, Any]  # for JSON

_VARIANT = "the variant's code"


class Verdict(NamedTuple):
    """It is the same question if there is no difference, as far as can be told."""

    difference: str | None = None
    doubts: tuple[str, ...] = ()  # what could not be compared
    can_vouch: bool = False  # the problem's `version` would overrule the difference
    recheck: Recheck | None = None  # if stored points were evaluated again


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

        Later calls add what they have changed by running. Counters and logs are left out.
        """
        if self._code is None:
            self._code = self._present
            return self._code
        kept, written = {}, {}
        for name, parts in self._code["parts"].items():
            now = reach.survey(self._roots.get(name, {}))
            logs, others = self._surveys.get(name, now).changes(now)
            others = self._code.get("written", {}).get(name, {}) | others
            kept[name] = {path: part for path, part in parts.items() if path not in logs}
            written[name] = {path: others[path] for path in kept[name] if path in others}
        latest = {"last_data": self._data(), "order": self._present["order"]}
        self._code = self._code | latest | {"parts": kept, "written": written}
        return self._code

    def compare(self, settings: Record, code: Record | None, bests: Bests | None = None) -> Verdict:
        """With what `settings` and `code` once were. The first releases stored no `code`."""
        stored = dict(settings)
        given = dict(self.settings)
        if "problem" in stored:
            stored = migrations.LATER_MODES | stored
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
        if verdict.difference or bests is None or not self._needs_recheck(verdict, code):
            return verdict
        found = recheck(self._problem, self._traces, bests)
        return Verdict(found.difference, verdict.doubts, code is not None, found)

    def require(self, verdict: Verdict, code: Any, what: str, refusal: Any) -> None:
        """Raise if `what` answers another question, and warn if it may. Then adopt its `code`.

        `refusal` turns the difference into a message.
        """
        self._code = code or self._code
        advice = "name a new file or folder"
        if code:
            advice = f"repeat the call with the problem's keyword version={code['version']!r}"
        if verdict.difference:
            way_out = f". If that does not change the values, {advice}" if verdict.can_vouch else ""
            raise ValueError(refusal(verdict.difference) + way_out)
        if verdict.doubts:
            condition = "If it is" if code else "If it is not"
            checks.warn(f"{doubt_message(what, verdict.doubts)}. {condition}, {advice}")

    def _needs_recheck(self, verdict: Verdict, code: Record | None) -> bool:
        """A Python function may be slow, so it is called only where its parts leave a doubt."""
        if self._problem.version is not None:
            return False
        if not self._problem.in_python:
            return code is None or not _have_same_trace(code, self._present, "problem")
        is_reordered = (code or {}).get("order") != self._present["order"]
        return is_reordered or any(doubt != _VARIANT for doubt in verdict.doubts)

    @functools.cached_property
    def _surveys(self) -> dict[str, Survey]:
        return {name: reach.survey(roots) for name, roots in self._roots.items()}

    def _data(self) -> Any:
        return descriptions.describe(list(filter(is_numeric, self._problem.args)))

    @functools.cached_property
    def _traces(self) -> Traces:
        return trace_objective(self._problem, plain=internals.OBSTACLE is not None)

    @functools.cached_property
    def _present(self) -> Record:
        parts = {name: survey.parts for name, survey in self._surveys.items()}
        traces = {"problem": self._of_objective()}
        if "variant" in self._roots:
            traces["variant"] = _of_trace(self._of_variant, is_all=True) | {"values": None}
        found: Record = {"software": _software(), "parts": parts, "traces": traces}
        order = (self._problem.space or self._problem).order
        found |= {"data": self._data(), "order": order and sources.digest(order), "written": {}}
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

        view = self._problem.view(Outside.of(self._problem, segments.pause))
        key = jax.eval_shape(jax.random.key, 0)
        found = trace(two_generations, self._variant, view, key, np.int32(0))
        data = fingerprint.of([*found.constants, *jax.tree.leaves(self._variant)])
        return fingerprint.combine(found.graph.fingerprint, data)

    def _compare_code(self, stored: Record) -> Verdict:
        has_same_data = self._present["data"] in (stored["data"], stored.get("last_data"))
        if (version := self._problem.version) is None:
            problem = self._compare_group("problem", stored)._replace(can_vouch=has_same_data)
        elif version != stored["version"]:
            problem = Verdict(f"version was {stored['version']!r}, but is now {version!r}")
        else:
            problem = Verdict(None if has_same_data else "the numbers in args have changed")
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
        survey, parts = self._surveys.get(name, Survey()), stored["parts"].get(name, {})
        difference, doubts = survey.compare(parts, stored.get("written", {}).get(name, {}))
        if "written" not in stored and name == "problem" and self._problem.in_python:
            doubts += tuple(survey.data_beyond(parts))  # which those releases left out
        return Verdict(difference, () if difference else doubts)

    def _unrecorded(self) -> tuple[str, ...]:
        """What a file without `code` says nothing of. It has a Python function's source at most."""
        doubts = [_VARIANT] if "variant" in self._roots else []
        if self._problem.in_python:
            parts = self._surveys["problem"].parts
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
