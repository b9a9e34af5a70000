"""What earlier releases stored, as this one reads it."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpso._core.dimensions import Choice
from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._core.tolerances import TOLERANCE
from jaxpso._core.variant import Variant
from jaxpso.store.descriptions import describe
from jaxpso.variants.auto import Auto
from jaxpso.variants.auto.portfolio import Method
from jaxpso.variants.auto.variant import LARGE
from jaxpso.variants.swpso import SwPSO

S = TypeVar("S")
T = TypeVar("T")

REVISED: tuple[type[Variant], ...] = Auto, SwPSO  # runs of their earlier revisions can go on
_ADDED = re.compile(r"state-(.+-)?(descent|multistart|audit)-")  # by revision 2 of auto
_KEPT = re.compile(r"(?!state-)|state-(ledger|rng|stall|audit)")  # by revision 6, at a large D
# The fields of `AutoState` up to revision 2.
_RENAMED = {"cloud": "distribution", "f_flight": "cma_best", "differing": "in_shade"}
# What a problem was before it had these.
LATER_MODES: dict[str, Any] = {"residuals": None, "maximize": False, "scaled": False}
LATER_MODES |= {"n_objectives": 1, "front_size": 100}
DROPPED = {"state-descent-gain"}  # by revision 3


class StoredWorkMismatch(ValueError):
    """Stored work belongs to another call."""


def earlier_space(space: Space) -> Space:
    """A space as releases up to result format 5 read it.

    There a `Choice` was ordered unless it said otherwise, and kept an option that was given twice.
    """
    dimensions = (
        each.as_listed() if isinstance(each, Choice) else each for each in space.dimensions
    )
    return dataclasses.replace(space, dimensions=tuple(dimensions))


def earlier_problem(problem: Problem) -> Problem | None:
    """A problem as releases up to result format 5 read it, or None if that is the same.

    There an equality had a tolerance of 1e-4 by default, whatever its scale.
    """
    changes: dict[str, Any] = {}
    if problem.space is not None and (space := earlier_space(problem.space)) != problem.space:
        changes["space"] = space
    has_default = problem.equalities is not None and not problem.has_own_tolerance
    if has_default and np.any(problem.equality_tolerance != TOLERANCE):
        changes["equality_tolerance"] = TOLERANCE
    return problem.replace(**changes) if changes else None


def in_either_form(take_up: Callable[[S], T], now: S, as_earlier: Callable[[S], S | None]) -> T:
    """`take_up(now)`, or `take_up(as_earlier(now))` if the stored work was made in that form."""
    try:
        return take_up(now)
    except StoredWorkMismatch as refusal:
        if (earlier := as_earlier(now)) is None:
            raise
        try:
            return take_up(earlier)
        except StoredWorkMismatch:
            raise refusal from None


def of_variant(stored: dict[str, Any], variant: Variant) -> dict[str, Any]:
    """A stored variant had the default of each option that came later."""
    if stored["name"] != variant.name:
        return stored
    found = dict(stored)
    if any(_has_revision_of(kind, variant) for kind in REVISED):
        found["revision"] = max(stored["revision"], variant.revision)
    for field in dataclasses.fields(variant):
        value = getattr(variant, field.name)
        if field.name not in stored and "check" in field.metadata:
            found[field.name] = describe(field.metadata["check"](field.name, field.default))
        elif isinstance(value, Variant) and isinstance(stored.get(field.name), dict):
            found[field.name] = of_variant(stored[field.name], value)
    return found


def at_revision(
    description: dict[str, Any], variant: Variant, kind: type[Variant], revision: int
) -> dict[str, Any]:
    """A variant's description as it read at a revision of `kind`, also where that is an option."""
    found = dict(description)
    if _has_revision_of(kind, variant):
        found["revision"] = revision
    for name, value in vars(variant).items():
        if isinstance(value, Variant):
            found[name] = at_revision(description[name], value, kind, revision)
    return found


def _has_revision_of(kind: type[Variant], variant: Variant) -> bool:
    """A user's subclass may count its own."""
    return isinstance(variant, kind) and variant.revision == kind.revision


def of_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Stored runs, with today's names for their arrays."""
    if "state-f_flight-f" not in arrays:
        return arrays
    words = {name: [_RENAMED.get(word, word) for word in name.split("-")] for name in arrays}
    return {"-".join(words[name]): array for name, array in arrays.items()}


def are_superseded(arrays: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """Whether they are of `auto` above D = 128 up to revision 5, and it is to go on."""
    was_auto = "state-phase_end" in arrays and arrays["state-x"].shape[-1] > LARGE
    is_auto = bool(wanted.keys() & {"state-turns-method", "state-audit-stage"})
    return was_auto and is_auto and arrays["state-x"].shape[-1] == wanted["state-x"].shape[-1]


def for_state(arrays: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """Stored runs for today's state, whose arrays are like `wanted`.

    Superseded ones keep their ledgers and audits. Their methods begin anew at the best point.
    """
    if not are_superseded(arrays, wanted):
        return arrays
    g, n_evals = arrays["state-ledger-g"], arrays["state-ledger-n_evals"]
    deviations = arrays["state-distribution-sigma"][:, None] * arrays["state-distribution-factor"]
    known = {"x": g[:, None], "sweep-x": g, "sweep-promise": np.inf, "turns-rates": np.inf}
    known |= {"turns-method": Method.STRATEGY.value, "turns-began": n_evals}
    known |= {"successes-weight": 0.5, "successes-rate": 0.5}
    for holder in ("strategy", "distribution"):
        known |= {f"{holder}-mean": g, f"{holder}-sigma": np.nan_to_num(deviations.mean(axis=1))}
    found = {name: array for name, array in arrays.items() if _KEPT.match(name)}
    for name, like in wanted.items():
        if not _KEPT.match(name):
            value = known.get(name.removeprefix("state-"), _blank(name))
            found[name] = np.full((len(g), *like.shape[1:]), value, like.dtype)
    return found


def of_outline(tree: dict[str, Any]) -> dict[str, Any]:
    """The outline of a stored result, with today's names for the fields of its state."""
    state = tree["fields"]["state"] or {}
    if _RENAMED.keys() <= state.get("fields", {}).keys():
        state["fields"] = {_RENAMED.get(name, name): node for name, node in state["fields"].items()}
    return tree


def is_added(name: str) -> bool:
    return bool(_ADDED.match(name))


def added_array(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that revision 1 lacks. With these values no descent or audit has begun."""
    if not is_added(name):
        raise KeyError(name)
    return np.full(shape, _blank(name), dtype)


def _blank(name: str) -> float:
    return np.inf if name.endswith(("-f", "-violation")) else 0
