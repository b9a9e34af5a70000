"""Test problems by name, for the command and for studies."""

from collections.abc import Callable

from jaxpso import _checks as checks
from jaxpso.functions.cec import cec2013
from jaxpso.functions.classic import CLASSIC
from jaxpso.functions.composition import cf1
from jaxpso.functions.polyphase import radar
from jaxpso.problem import Problem


def _cec(number: int) -> Callable[[int], Problem]:
    def build(dim: int) -> Problem:
        return cec2013(number, dim)

    build.__doc__ = f"CEC 2013 F{number}."
    return build


CEC2013 = {f"cec2013_f{number}": _cec(number) for number in range(1, 29)}
CATALOG: dict[str, Callable[[int], Problem]] = {**CLASSIC, "cf1": cf1, "radar": radar, **CEC2013}


def by_name(name: str, dim: int) -> Problem:
    return CATALOG[checks.one_of("function", name, CATALOG)](dim)
