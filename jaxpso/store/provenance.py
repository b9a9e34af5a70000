"""Whether stored work is the answer to this question: for checkpoints, searches and studies alike.

Settings are compared as they are. JAX code that traces as it did is the same. Any other function
is evaluated again at some stored points. Only where values cannot tell, as under noise, are its
code and data compared.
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
from jaxpso._evaluate.python_function import PythonFunction
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import sources
from jaxpso._util.trees import freeze, is_numeric
from jaxpso.store import descriptions, migrations, parts
from jaxpso.store.recheck import Bests, Recheck, is_within_noise, recheck

Record = dict[str, Any]  # for JSON


class Verdict(NamedTuple):
    """Whether stored work answers the present call. It does if there is no `difference`."""

    difference: str | None = None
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
        groups: Record = {"problem": _functions_of(problem)}
        groups |= {"variant": {"variant": variant}, "record": {"record": record}}
        # jaxpso's own code is known by its names, and its data by the trace and the settings.
        self._roots = {k: roots for k, roots in groups.items() if names.of(freeze(roots)) is None}

    @functools.cached_property
    def settings(self) -> Record:
        """The settings of the call, for a file."""
        own = {"variant": descriptions.of_variant(self._variant)}
        own["problem"] = descriptions.of_box(self._problem)
        return own | descriptions.of_modes(self._problem) | self._further

    def code(self) -> Record:
        """Digests of the user's code and data, for a file. Call it once before the functions run.

        Later calls leave out what the functions have changed by running, such as a counter.
        """
        if self._code is None:
            self._code = self._present
            return self._code
        kept = {}
        for name, stored in self._code["parts"].items():
            at_first = self._present["parts"].get(name, {})
            steady = parts.unchanged(at_first, parts.of(self._roots.get(name, {})))
            written = at_first.keys() - steady.keys()
            kept[name] = {path: part for path, part in stored.items() if path not in written}
        self._code = self._code | {"last_data": self._data(), "parts": kept}
        return self._code

    def compare(self, settings: Record, code: Record | None, bests: Bests | None = None) -> Verdict:
        """Compare with what `settings` and `code` once were, and evaluate the `bests` again.

        The first releases stored no `code`.
        """
        if difference := self._other_setting(settings, has_code=code is not None):
            return Verdict(difference)
        if code is None:
            return Verdict() if bests is None or self._problem.version else self._by_value(bests)
        for name in ("variant", "record"):
            if difference := self._other_trace(name, code) or self._other_part(name, code):
                return Verdict(difference)
        has_same_data = self._present["data"] in (code["data"], code.get("last_data"))
        if (version := self._problem.version) is None:
            return self._compare_functions(code, bests)._replace(can_vouch=has_same_data)
        if version != code["version"]:
            return Verdict(f"version was {code['version']!r}, but is now {version!r}")
        return Verdict(None if has_same_data else "the numbers in args have changed")

    def require(self, verdict: Verdict, code: Any, refusal: Callable[[str], str]) -> None:
        """Raise if stored work answers another question, and otherwise adopt its `code`.

        `refusal` turns the difference into a message.
        """
        if not verdict.difference:
            self._code = code or self._code
            return
        message = refusal(verdict.difference)
        if verdict.can_vouch:
            message += (
                ". If the stored values are still to count, repeat the call with the problem's "
                f"keyword version={code['version']!r}"
            )
        raise migrations.StoredWorkMismatch(message)

    def _other_setting(self, settings: Record, has_code: bool) -> str | None:
        stored = dict(settings)
        given = dict(self.settings)
        if "problem" in stored:
            stored = migrations.LATER_MODES | stored
        if "variant" in stored:
            stored["variant"] = migrations.of_variant(stored["variant"], self._variant)
        if not has_code and "f" in stored.get("problem", ()):
            given["problem"] = given["problem"] | descriptions.of_functions(self._problem)
        elif "problem" in stored:
            known = given["problem"]
            stored["problem"] = {k: v for k, v in stored["problem"].items() if k in known}
        return descriptions.difference(stored, given)

    def _compare_functions(self, code: Record, bests: Bests | None) -> Verdict:
        """The problem's functions: by their trace, or else by value, or else by their parts."""
        if self._is_same_program("problem", code):
            return Verdict()
        if difference := self._other_trace("problem", code):
            return Verdict(difference)
        if bests is not None and not self._problem.noisy and np.isfinite(bests.f).any():
            verdict = self._by_value(bests)
            if not (verdict.difference and is_within_noise(self._problem, self._traces, bests)):
                return verdict
        return Verdict(self._other_part("problem", code))

    def _by_value(self, bests: Bests) -> Verdict:
        found = recheck(self._problem, self._traces, bests)
        return Verdict(found.difference, recheck=found)

    def _is_same_program(self, name: str, code: Record) -> bool:
        """Whether a group of functions traces as it did, and its trace shows all that it does."""
        was, now = (side["traces"].get(name) for side in (code, self._present))
        return bool(was and now and was["is_whole"] and now["is_whole"]) and _is_same(was, now)

    def _other_trace(self, name: str, code: Record) -> str | None:
        was, now = (side["traces"].get(name) for side in (code, self._present))
        subject = "f, args or constraints" if name == "problem" else f"the {name}"
        if (was is None) != (now is None) or (name in code["parts"]) != (name in self._roots):
            return f"{subject} is other code"
        if was is None or _is_same(was, now):
            return None
        if other := descriptions.difference(was["values"], now["values"], name):
            return other
        is_comparable = code["software"] == _software() and was["digest"] and now["digest"]
        return f"{subject} computes something else" if is_comparable else None

    def _other_part(self, name: str, code: Record) -> str | None:
        if self._is_same_program(name, code):
            return None
        now = self._present["parts"].get(name, {})
        return parts.difference(migrations.of_parts(code, name), now)

    def _data(self) -> Any:
        return descriptions.describe(list(filter(is_numeric, self._problem.args)))

    @functools.cached_property
    def _traces(self) -> Traces:
        return trace_objective(self._problem, plain=internals.obstacle() is not None)

    @functools.cached_property
    def _present(self) -> Record:
        traces = {"problem": self._of_objective()}
        if "variant" in self._roots:
            traces["variant"] = _of_trace(self._of_variant, is_all=True) | {"values": None}
        found: Record = {"software": _software(), "traces": traces, "data": self._data()}
        found["parts"] = {name: parts.of(roots) for name, roots in self._roots.items()}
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


def _functions_of(problem: Any) -> Record:
    """The problem's functions and their data, under the names that begin their parts' paths."""

    def bare(function: Any) -> Any:
        return function.fn if isinstance(function, PythonFunction) else function

    conditions = bare(problem.constraints)
    if problem.equalities is not None:
        conditions = {"constraints": conditions, "equalities": bare(problem.equalities)}
        conditions["tolerance"] = problem.equality_tolerance
    loss = {"loss": problem.loss} if callable(problem.loss) else {}
    return {"f": bare(problem.f), "args": problem.args, "constraints": conditions} | loss


def _software() -> str:
    """What a trace may change with. Constants that NumPy computes also depend on the processor."""
    versions = platform.python_version(), jax.__version__, np.__version__
    return sources.digest((versions, disk.SOURCE, disk.processor()))


def _of_trace(whole: Callable[[], Fingerprint], is_all: bool) -> Record:
    """The record of a trace. A JAX that allows only the plain mode gives no digest."""
    is_unknown = internals.obstacle() is not None
    found = internals.with_fallback(lambda plain: None if plain else whole(), is_unknown)
    if found is None:
        return {"digest": None, "is_whole": False}
    return {"digest": found.digest[:16], "is_whole": is_all and not found.objects}


def _is_same(first: Record, second: Record) -> bool:
    """Whether two records of traces have the same digest."""
    return first["digest"] is not None and first["digest"] == second["digest"]
