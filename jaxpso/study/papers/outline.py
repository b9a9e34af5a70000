"""The terms in which a paper's protocol is written."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.study._store import Stored


class Grid(NamedTuple):
    """Algorithms across and functions down, in one dimension. The proposed algorithm is first."""

    algorithms: dict[str, Variant]
    functions: dict[str, Function]
    dim: int
    runs: int
    max_evals: int | dict[str, int]
    record: str | None = None

    def only(self, *functions: str) -> "Grid":
        return self._replace(functions={name: self.functions[name] for name in functions})

    def of(self, **algorithms: Variant) -> "Grid":
        return self._replace(algorithms=algorithms)

    def varied(self, *labels: str, **options: Any) -> "Grid":
        """Only these algorithms, with these options changed."""
        return self.of(**{label: replace(self.algorithms[label], **options) for label in labels})


class Exhibit(NamedTuple):
    """A table or figure. `kind` names what is made of the runs, in `exhibits`."""

    title: str
    grids: list[Grid]
    kind: str = "errors"
    published: dict[str, Any] | None = None  # figures of the paper's that are not errors
    is_figure: bool = False
    floor: float = 1e-30  # of its curves
    impossible: tuple[tuple[str, str], ...] = ()  # the algorithm and function of such figures


class Reading(NamedTuple):
    """Another set-up for some cells of an exhibit."""

    title: str
    exhibit: str
    grid: Grid  # its algorithms have the labels of the columns that they stand for
    is_against_text: bool = False  # no claim is judged under such a one


class Finding(NamedTuple):
    holds: bool
    evidence: str


class Cause(enum.StrEnum):
    FIGURES = "The paper's own figures"
    STRAY = "One stray run"
    CHOICE = "A choice of ours"
    UNKNOWN = "Not fully known"


class Doubt(NamedTuple):
    """A reason not to hold some functions or algorithms against a claim."""

    cause: Cause
    labels: list[str]
    text: str


class Claim(NamedTuple):
    text: str
    exhibit: str
    judge: Callable[[list[Stored]], Finding]  # it gets the exhibit's cells
    doubt: Doubt | None = None


class Paper(NamedTuple):
    title: str
    about: str  # what its labels of functions stand for
    proposed: tuple[str, ...]  # the labels of the paper's own algorithms start with one of these
    exhibits: dict[str, Exhibit]  # by number, with an F in front where a table has it too
    claims: list[Claim]
    departures: list[str]
    readings: list[Reading]
    not_redone: dict[str, str]  # the other tables and figures, each with the reason


def first(count: int, entries: dict[str, Any]) -> dict[str, Any]:
    return dict(list(entries.items())[:count])


def numbered(letter: str, functions: list[Function]) -> dict[str, Function]:
    return {f"{letter}{i}": function for i, function in enumerate(functions, start=1)}
