"""Whether stored runs belong to the code of this call: the objective, the constraints, the variant.

JAX code is known by what it traces to, and Python code by all that it reaches. A trace changes with
JAX and jaxpso, so after an upgrade JAX code is known as Python code is, and by some of its values.
"""

import functools
import platform
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import disk, fingerprint, names
from jaxpso._compile.graph import trace
from jaxpso._core.problem import Problem
from jaxpso._core.variant import Variant, start
from jaxpso._evaluate.python_function import is_host
from jaxpso._evaluate.traced import Traced, trace_problem
from jaxpso._util import sources
from jaxpso._util.trees import Static, is_numeric
from jaxpso.store import descriptions
from jaxpso.store.reach import Part, parts_of

Record = dict[str, Any]


class Verdict(NamedTuple):
    difference: str | None = None
    doubts: tuple[str, ...] = ()  # what could not be compared
    is_indirect: bool = False  # JAX code was not known by its trace
    is_of_problem: bool = False  # the difference is one that the problem's version can overrule


class Identity:
    """Of the functions as they are now. Make it before they are called, and `settle` it after."""

    def __init__(self, variant: Variant, problem: Problem, record: Any = None) -> None:
        self._variant, self._problem = variant, problem
        groups: dict[str, dict[str, Any]] = {
            "problem": {"f": problem.f, "args": problem.args, "constraints": problem.conditions},
            "variant": {"variant": variant},
            "record": {"record": record},
        }
        self._roots = {name: roots for name, roots in groups.items() if _has_users_code(roots)}
        self._parts = {name: parts_of(roots) for name, roots in self._roots.items()}

    @functools.cached_property
    def record(self) -> Record:
        """For a file."""
        traces = {"problem": _of_problem(self._problem, self._variant.takes_gradients)}
        if "variant" in self._roots:
            traces["variant"] = _of_variant(self._variant, self._problem)
        found: Record = {"software": _software(), "parts": self._parts, "traces": traces}
        found["data"] = descriptions.describe(list(filter(is_numeric, self._problem.args)))
        return found | {"version": self._problem.version or sources.digest(found)[:8]}

    def settle(self, record: Record) -> Record:
        """Without the parts that the functions have changed by running, such as a counter."""
        kept = {}
        for name, parts in record["parts"].items():
            before, now = self._parts.get(name, {}), parts_of(self._roots.get(name, {}))
            kept[name] = {
                path: part for path, part in parts.items() if before.get(path) == now.get(path)
            }
        return record | {"parts": kept}

    def compare(self, stored: Record) -> Verdict:
        if (version := self._problem.version) is None:
            problem = self._compare("problem", stored)._replace(is_of_problem=True)
        elif version != stored["version"]:
            problem = Verdict(f"version was {stored['version']!r}, but is now {version!r}")
        else:
            same = stored["data"] == self.record["data"]
            problem = Verdict(None if same else "the numbers in args have changed")
        verdicts = [problem, self._compare("variant", stored), self._compare("record", stored)]
        found = next((each for each in verdicts if each.difference), problem)
        return found._replace(doubts=tuple(doubt for each in verdicts for doubt in each.doubts))

    def _compare(self, name: str, stored: Record) -> Verdict:
        was, now = (side["traces"].get(name) for side in (stored, self.record))
        is_same = was is not None and now is not None and was["digest"] == now["digest"]
        if is_same and was["is_whole"] and now["is_whole"]:
            return Verdict()
        subject = "f, args or constraints" if name == "problem" else f"the {name}"
        if (was is None) != (now is None) or (name in stored["parts"]) != (name in self._parts):
            return Verdict(f"{subject} is other code")
        if was and now and not is_same:
            if other := descriptions.difference(was["values"], now["values"], name):
                return Verdict(other)
            if stored["software"] == _software():
                return Verdict(f"{subject} computes something else")
        verdict = _compare_parts(stored["parts"].get(name, {}), self._parts.get(name, {}))
        return verdict._replace(is_indirect=was is not None and not is_same)


def _compare_parts(stored: dict[str, Any], given: dict[str, Part]) -> Verdict:
    """Whatever is new shows as a change in the part that holds it."""
    doubts, upgraded = [], {part.under for part in given.values()}
    for path, entry in stored.items():
        was, now = Part(*entry), given.get(path)
        if was.digest is None or (now is not None and now.digest is None):
            doubts.append(path)
        elif now is None:
            if was.under is None or was.under in upgraded:
                return Verdict(f"{path} is gone")
            doubts.append(path)
        elif was.digest != now.digest:
            if was.under == now.under or None in (was.under, now.under):
                return Verdict(f"{path} has changed")
            if not (was.source and now.source):
                doubts.append(path)
            elif was.source != now.source:
                return Verdict(f"{path} has changed")
    return Verdict(doubts=tuple(doubts))


def doubt_message(what: str, doubts: tuple[str, ...]) -> str:
    listed = ", ".join(doubts[:3]) + (", ..." if len(doubts) > 3 else "")
    return f"{what} is used, but jaxpso cannot tell whether this is as it was: {listed}"


def _has_users_code(roots: dict[str, Any]) -> bool:
    """jaxpso's own code is known by its names, and its data by the trace and the settings."""
    leaves = jax.tree.leaves(roots)
    if any(map(is_host, leaves)):
        return True
    return names.of((roots, [Static(leaf) for leaf in leaves if not is_numeric(leaf)])) is None


def _software() -> str:
    """What a trace may change with. Constants that NumPy computes also depend on the processor."""
    versions = platform.python_version(), jax.__version__, np.__version__
    return sources.digest((versions, disk.SOURCE, disk.processor()))


def _of_problem(problem: Problem, differentiated: bool) -> Record | None:
    objective = trace_problem(problem, differentiated=differentiated, twice=False)
    if not objective.functions:
        return None
    values = None if problem.on_host else descriptions.of_values(objective.problem)
    return _of_traced(objective.functions, not problem.on_host) | {"values": values}


def _of_variant(variant: Variant, problem: Problem) -> Record:
    def two_generations(variant: Variant, problem: Problem, key: Any, max_evals: Any) -> Any:
        return variant.step(start(variant, problem, key, max_evals, None), problem)

    found = trace(two_generations, variant, problem.asking(), jax.random.key(0), np.int32(0))
    operands = [*found.constants, *jax.tree.leaves(variant)]
    return _of_traced([Traced(found.graph, operands)], True) | {"values": None}


def _of_traced(functions: list[Traced], is_all: bool) -> Record:
    whole = fingerprint.combine(
        *(function.graph.fingerprint for function in functions),
        fingerprint.of([function.operands for function in functions]),
    )
    return {"digest": whole.digest[:16], "is_whole": is_all and not whole.objects}
