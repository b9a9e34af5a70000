"""Letting cells share a compiled program, since compiling a cell takes longer than running it."""

import collections
import contextlib
from typing import Any

import jax

from jaxpso._compile import internals
from jaxpso._core.problem import Problem
from jaxpso.study._cells import Cell, Function

_FEWEST = 5  # with fewer test functions than this, each has its own program
_LARGEST_DIM = 1000  # above this, running takes the time, and all the rotations take the memory


class Programs:
    """Turns a study's bundled test functions into the branches of one objective."""

    def __init__(self, cells: list[Cell]) -> None:
        self._cases: dict[Any, dict[str, Function]] = collections.defaultdict(dict)
        for cell in cells:
            if ":" not in cell.function.name and cell.dim <= _LARGEST_DIM:
                self._cases[cell.variant_label, cell.dim][cell.function_label] = cell.function
        self._branches: dict[Any, dict[str, Any]] = {}

    def key(self, cell: Cell) -> Any:
        """Cells with the same key differ only in traced values."""
        function = None if self._branch(cell) is not None else cell.function_label
        sizes = cell.dim, cell.runs, cell.precision, cell.record
        return function, jax.tree.structure(cell.variant), sizes

    def shared(self, cell: Cell, problem: Problem) -> Problem:
        if (index := self._branch(cell)) is None:
            return problem
        branches = tuple(self._of(cell).values())
        return problem.replace(f=_any_of, args=(index, branches), f_opt=None, x_opt=None)

    def _branch(self, cell: Cell) -> int | None:
        labels = list(self._of(cell))
        merged = len(labels) >= _FEWEST and cell.function_label in labels
        return labels.index(cell.function_label) if merged else None

    def _of(self, cell: Cell) -> dict[str, Any]:
        """The (f, args) of each plain test function that this cell's variant meets."""
        cases = self._cases[cell.variant_label, cell.dim]
        kind = cell.dim, *cases
        if kind not in self._branches:
            found = self._branches[kind] = {}
            for label, function in cases.items() if len(cases) >= _FEWEST else ():
                # One that cannot be built fails later, in its own cell.
                with (
                    contextlib.suppress(ValueError, OSError),
                    internals.enable_x64(cell.precision == "float64"),
                ):
                    problem = function.build(cell.dim, cell.seed)
                    if not problem.noisy and problem.n_objectives == 1:
                        found[label] = problem.f, problem.args
        return self._branches[kind]


def _any_of(x: jax.Array, index: Any, branches: Any) -> jax.Array:
    calls = [lambda x, f=f, args=args: f(x, *args) for f, args in branches]
    return jax.lax.switch(index, calls, x)
