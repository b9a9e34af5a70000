"""A table as people save it: any usual separator, with titles and empty rows around it."""

import csv
import dataclasses
import io
import math
import os
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxpso._util import checks
from jaxpso._util.files import local_path
from jaxpso.study._toml import decode

_GROUPED = r"[1-9]\d{0,2}([., ']\d{3})+"  # a whole number with separators
_NUMBER = r"[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?"
_BLANK = ("", "nan")  # the second is how a DataFrame's missing cell is written


def plain(name: str) -> str:
    """Without case and punctuation. A number such as 1.0 is 1."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=\d)\.0*$|[\s_()\[\]-]|\.$", "", name)


@dataclasses.dataclass(frozen=True)
class Sheet:
    name: str
    header: list[str]
    rows: dict[int, list[str]]  # by the numbers of their lines

    def place(self, line: Any) -> str:
        return f"line {line} of {self.name}"

    def texts(self, column: int) -> pd.Series:
        for line in (line for line, row in self.rows.items() if not row[column]):
            raise ValueError(f"{self.place(line)} has no {self.header[column]}; fill it in")
        return pd.Series({line: row[column] for line, row in self.rows.items()})

    def filled(self, column: int) -> "Sheet":
        """The sheet without the rows whose cell in that column is blank."""
        rows = {line: row for line, row in self.rows.items() if row[column] not in _BLANK}
        return dataclasses.replace(self, rows=rows)

    def has_numbers(self, column: int) -> bool:
        """Whether most cells of a column that are not blank hold numbers, and not remarks."""
        cells = [row[column] for row in self.filled(column).rows.values()]
        return 2 * sum(map(_is_number, cells)) > len(cells)

    def labels(self, column: int) -> pd.Series:
        """Two spellings of one name would silently part its runs."""
        texts, first = self.texts(column), dict[str, str]()
        for line, text in texts.items():
            if (other := first.setdefault(plain(text), text)) != text:
                raise ValueError(f"{self.place(line)} has {text!r}, and another {other!r}; use one")
            if not text.isprintable():
                raise ValueError(f"{self.place(line)} has {text!r}; remove its hidden characters")
        return texts

    def counts(self, column: int) -> pd.Series:
        texts = self.texts(column)
        texts = texts.mask(texts.str.fullmatch(_GROUPED), texts.str.replace(r"\D", "", regex=True))
        return self._parsed(texts.str.replace(",", "."), column, float.is_integer).astype(int)

    def numbers(self, column: int) -> pd.Series:
        """A comma is the decimal mark, unless it could also part thousands."""
        texts = self.texts(column).str.replace("\u2212", "-")
        commas = texts[texts.str.contains(",")]
        if (
            texts.str.contains(".", regex=False).any()
            or commas.str.fullmatch(f"-?{_GROUPED}").all()
        ):
            for line, text in commas.items():
                raise ValueError(
                    f"{self.place(line)} has {text!r}, which is ambiguous; write numbers as 1234.5"
                )
        return self._parsed(texts.str.replace(",", "."), column, lambda number: number != -math.inf)

    def _parsed(
        self, texts: pd.Series, column: int, is_valid: Callable[[float], bool]
    ) -> pd.Series:
        def number(line: int) -> float:
            try:
                if is_valid(found := float(texts[line])):
                    return found
            except ValueError:
                pass
            text, name = self.rows[line][column], self.header[column]
            raise ValueError(f"{self.place(line)} has {text!r} for {name}, which must be a number")

        return pd.Series({line: number(line) for line in texts.index}, dtype=float)


def read(table: Any, is_known: Callable[[str], bool]) -> Sheet:
    """The header is the first line with the most names that are known."""
    if isinstance(table, pd.DataFrame):
        has_index = any(name is not None for name in table.index.names)
        name, text = "the table", table.to_csv(index=has_index, na_rep="nan")
    elif isinstance(table, str | os.PathLike):
        path = local_path("table", table)
        if (content := path.read_bytes()).startswith((b"PK\3\4", b"\xd0\xcf")):
            raise ValueError(f"{path} is no text; save it as CSV, or pass pandas.read_excel of it")
        name, text = path.name, decode(content, path.name)
    else:
        raise TypeError(f"table must be the path of a CSV file, or a DataFrame; got {table!r}")

    def known(row: list[str]) -> int:
        if row[0].startswith("#"):
            return 0
        return sum(is_known(cell) for cell in row if not cell.isdecimal())

    readings = [_rows(text, separator) for separator in ",;\t| "]
    rows = max(readings, key=lambda rows: max(map(known, rows.values()), default=0))
    first = max(rows, key=lambda line: known(rows[line]), default=0)
    if not first or not known(header := rows[first]):
        raise ValueError(f"{name} has no header, such as variant,function,dim,error")
    for line, row in rows.items():
        is_like_a_run = len(row) == len(header) and all(row) and _is_number(row[-1])
        if line < first and is_like_a_run and not row[0].startswith("#"):
            raise ValueError(
                f"line {line} of {name} looks like a run, but stands above the header in line "
                f"{first}; keep one header, at the top"
            )
    below = {line: row for line, row in rows.items() if line > first and row != header}
    body = {}
    for line, row in _without_comments(below, name).items():
        if any(row[len(header) :]):
            raise ValueError(f"line {line} of {name} has more cells than its header")
        body[line] = (row + [""] * len(header))[: len(header)]
    if not body:
        raise ValueError(f"{name} has no rows below its header")
    return Sheet(name, header, body)


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return {}
    return {line: row for line, row in rows if any(row)}


def _without_comments(rows: dict[int, list[str]], name: str) -> dict[int, list[str]]:
    """The rows that do not begin with #, or else those that are numbered as #1, #2 and so on."""
    plain_rows = {line: row for line, row in rows.items() if not row[0].startswith("#")}
    with_numbers = {
        line: row
        for line, row in rows.items()
        if line not in plain_rows and any(map(_is_number, row[1:]))
    }
    if not plain_rows:
        return with_numbers
    if with_numbers:
        lines = ", ".join(map(str, with_numbers))
        checks.warn(f"these lines of {name} begin with #, and are left out as comments: {lines}")
    return plain_rows


def _is_number(cell: str) -> bool:
    return re.fullmatch(_NUMBER, cell) is not None
