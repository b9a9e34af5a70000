"""The problems and variants of earlier releases, as this one reads their stored settings."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpso._core.dimensions import Choice
from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._core.tolerances import TOLERANCE
from jaxpso._core.variant import Variant
from jaxpso.recipes.auto import Auto
from jaxpso.recipes.combinator import Recipe
from jaxpso.store.descriptions import describe
from jaxpso.variants.swpso import SwPSO

S = TypeVar("S")
T = TypeVar("T")

REVISED: tuple[type[Variant], ...] = Auto, SwPSO  # runs of their earlier revisions can go on
# The earlier names of variants.
_RENAMED = {"restarted_lm": "levenberg"}
# What a problem was before it had these.
LATER_MODES: dict[str, Any] = {"residuals": None, "maximize": False, "scaled": False}
LATER_MODES |= {"n_objectives": 1, "front_size": 100}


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
    """A stored description of a variant as it reads today, for comparison with `variant`.

    The stored variant had the default of each option that came later.
    """
    if _RENAMED.get(stored["name"], stored["name"]) != variant.name:
        return stored
    found = stored | {"name": variant.name}
    if any(_has_revision_of(kind, variant) for kind in REVISED):
        found["revision"] = max(stored["revision"], variant.revision)
    for field in dataclasses.fields(variant):
        value = getattr(variant, field.name)
        if field.name not in stored and "check" in field.metadata:
            found[field.name] = describe(field.metadata["check"](field.name, field.default))
        elif isinstance(value, Variant) and isinstance(stored.get(field.name), dict):
            found[field.name] = of_variant(stored[field.name], value)
    if isinstance(variant, Recipe) and len(stored["members"]) == len(variant.members):
        found["members"] = list(map(of_variant, stored["members"], variant.members))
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
