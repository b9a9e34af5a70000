"""A list of optima as a table, in text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxpso._util.trees import PyTree
from jaxpso.results.printing import visible

if TYPE_CHECKING:
    from jaxpso.results.optima import Optimum

_MOST_ROWS = 30
_MOST_COLUMNS = 12  # for the entries of a point
_LONGEST_CELL = 80  # characters
_DIGITS = 6, 9, 12, 17  # the first that tells all the points apart is used


class Column(NamedTuple):
    """A name, and a value for each row."""

    name: str
    values: Sequence[object]


class OptimaTable(NamedTuple):
    """The cells of a table of optima. The first of its `rows` is the header."""

    title: str
    rows: list[list[str]]
    notes: list[str]

    @classmethod
    def of(cls, optima: Sequence[Optimum], notes: Sequence[str]) -> OptimaTable:
        """The table of the first few optima, with `notes` below it."""
        title = "1 optimum" if len(optima) == 1 else f"{len(optima):,} optima"
        shown = optima[:_MOST_ROWS]
        if not shown:
            return cls(title, [], list(notes))

        columns = [Column("", range(len(shown))), Column("fun", [each.fun for each in shown])]
        if any(each.violation for each in shown):
            columns.append(Column("violation", [each.violation for each in shown]))
        if any(each.runs for each in shown):
            columns.append(Column("runs", [each.count for each in shown]))
        entries = list(_entries("", [each.x for each in shown]))
        left = _cells(columns, _DIGITS[0])
        right = _distinct_cells(entries[:_MOST_COLUMNS])
        rows = [first + second for first, second in zip(left, right, strict=True)]

        omissions = []
        if len(optima) > len(shown):
            omissions.append(f"The list has {len(optima) - len(shown):,} more.")
        if len(entries) > _MOST_COLUMNS:
            omissions.append(f"Each x has {len(entries) - _MOST_COLUMNS:,} more entries.")
        return cls(title, rows, [*omissions, *notes])

    def text(self) -> str:
        """The table for a terminal, with its columns aligned on the right."""
        rows = [list(map(visible, row)) for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """The table for a notebook."""

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(a)}</{tag}>" for a in cells) + "</tr>"

        header = "".join(line("th", cells) for cells in self.rows[:1])
        body = "".join(line("td", cells) for cells in self.rows[1:])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading the dollar signs in a name as TeX.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{self.title}</caption>'
            f"<thead>{header}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )


def _entries(path: str, nodes: list[PyTree]) -> Iterator[Column]:
    """The columns for the same node of each point, named as the user has written them."""
    children = [_children(node) for node in nodes]
    steps = list(children[0])
    # The options of a Choice may be containers of different shapes.
    if not steps or any(list(each) != steps for each in children):
        name = path[1:] if path.startswith(".") else f"x{path}"
        yield Column(name, nodes)
        return
    for step in steps:
        yield from _entries(path + step, [each[step] for each in children])


def _children(node: PyTree) -> dict[str, PyTree]:
    """The parts of a container or of a real array, each under the text that selects it."""
    if isinstance(node, dict):
        return {f".{key}": value for key, value in node.items()}
    if isinstance(node, np.ndarray | jax.Array):
        array = np.asarray(node)
        if array.ndim == 0 or array.dtype.kind in "biu":  # a mask or an order fills one cell
            return {}
        return {str(list(index)): value for index, value in np.ndenumerate(array)}
    parts = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {str(path[0]): value for path, value in parts if path}


def _distinct_cells(columns: list[Column]) -> list[list[str]]:
    """The cells with as many digits as it takes for no two rows to look alike."""
    n_distinct = len(set(map(tuple, _cells(columns, _DIGITS[-1]))))
    tables = (_cells(columns, digits) for digits in _DIGITS)
    return next(rows for rows in tables if len(set(map(tuple, rows))) == n_distinct)


def _cells(columns: list[Column], digits: int) -> list[list[str]]:
    """The header, and then a row of text for each optimum."""
    rows = zip(*(column.values for column in columns), strict=True)
    body = [[_cell(value, digits) for value in row] for row in rows]
    return [[column.name for column in columns], *body]


def _cell(value: object, digits: int) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.ndim and array.dtype == bool:
            value = "".join(map(str, array.astype(int).ravel()))
        else:
            value = array.tolist()
    text = f"{value:z.{digits}g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 3] + "..."
