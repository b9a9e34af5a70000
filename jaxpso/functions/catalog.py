"""Test problems by name, for the command and for studies."""

from collections.abc import Callable

from jaxpso import _checks as checks
from jaxpso.functions.classic import CLASSIC
from jaxpso.problem import Problem

CATALOG: dict[str, Callable[[int], Problem]] = {**CLASSIC}


def by_name(name: str, dim: int) -> Problem:
    return CATALOG[checks.one_of("function", name, CATALOG)](dim)
