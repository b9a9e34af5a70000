"""A document, and its Markdown, LaTeX, CSV and HTML. Users' labels stay text in each."""

import base64
import html
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.study import _report_files


class Heading(NamedTuple):
    text: str


class Text(NamedTuple):
    text: str


class Table(NamedTuple):
    shown: pd.DataFrame
    name: str | None = None  # of its CSV file
    data: pd.DataFrame | None = None  # what that file holds, if not `shown`
    best: Any = None  # a mask of the cells of `shown` to set in bold


class Picture(NamedTuple):
    name: str
    caption: str
    files: dict[str, bytes]  # by extension: png, svg and pdf


Block = Heading | Text | Table | Picture

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # after \\, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_NO_GLYPH = "{[}U+"
_LATEX_LINE = 180  # characters across a page
_LONG_TEXT = 60  # characters, from which a cell may wrap
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem }
div { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { position: sticky; left: 0; background: #fff }
td.long { min-width: 18rem; white-space: normal }
th { border-bottom: 2px solid #888 }
figure { margin: 1rem 0 } img { max-width: 100% } figcaption { color: #555 }
"""


def write(folder: Path, title: str, blocks: list[Block]) -> Path:
    """Write report.md, .tex and .html, with the tables and pictures. Returns the page's path."""
    files = {}
    for block in blocks:
        if isinstance(block, Picture):
            for extension, content in block.files.items():
                files[f"figures/{block.name}.{extension}"] = content
        elif isinstance(block, Table) and block.name:
            data = block.shown if block.data is None else block.data
            files[f"{block.name}.csv"] = csv_text(data).encode()
    tex = latex(title, blocks)
    files["report.md"] = markdown(title, blocks).encode()
    files["report.tex"] = tex.encode()
    files[_report_files.PAGE] = page(title, blocks).encode()
    _report_files.write_all(folder, files)
    if _NO_GLYPH in tex:
        warnings.warn(
            "a label has letters that pdflatex lacks, so report.tex gives their code points; "
            "report.html and report.md have them as they are",
            stacklevel=3,
        )
    return folder / _report_files.PAGE


def number(value: Any) -> str:
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:.3g}"
    return " ".join(str(value).split())


def _rows(table: Table, escape: Any, bold: str = "{}") -> list[list[str]]:
    rows = [table.shown.columns, *table.shown.itertuples(index=False)]
    texts = [[escape(number(value)) for value in row] for row in rows]
    for i, j in () if table.best is None else np.argwhere(table.best):
        texts[i + 1][j] = bold.format(texts[i + 1][j])
    return texts


def csv_text(table: pd.DataFrame) -> str:
    """A label that a spreadsheet would take for a formula gets an apostrophe in front."""

    def as_text(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if risky else value

    return table.map(as_text).rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def _markdown_text(text: str) -> str:
    # An underscore between two letters or digits is no markup.
    text = re.sub(
        r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|^[#+-](?=[ #])", r"\\\g<0>", number(text)
    )
    return html.escape(text, quote=False)


def markdown(title: str, blocks: list[Block]) -> str:
    parts = [f"# {_markdown_text(title)}"]
    for block in blocks:
        match block:
            case Heading(text):
                parts.append(f"## {_markdown_text(text)}")
            case Text(text):
                parts.append(_markdown_text(text))
            case Table():
                head, *body = _rows(block, _markdown_text, "**{}**")
                rows = [head, ["---"] * len(head), *body]
                parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
            case Picture(name, caption):
                parts.append(f"![{_markdown_text(caption)}](figures/{name}.png)")
    return "\n\n".join(parts) + "\n"


def _latex_text(text: str) -> str:
    return "".join(map(_latex_mark, unicodedata.normalize("NFC", number(text))))


def _latex_mark(mark: str) -> str:
    """Plain pdflatex has accented Latin letters and, as mathematics, Greek ones."""
    if mark in _LATEX or (mark.isascii() and mark.isprintable()) or mark in "ßøØæÆœŒłŁ":
        return _LATEX.get(mark, mark)
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    if letter.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    if mark in _GREEK:
        name = unicodedata.name(mark).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name if mark.islower() else name.title()}$"
    return f"{_NO_GLYPH}{ord(mark):04X}{{]}}"


def _columns(table: Table) -> str:
    """A table that is too wide for the page gets columns that wrap."""
    widths = [max(map(len, column)) + 3 for column in zip(*_rows(table, str), strict=True)]
    if sum(widths) <= _LATEX_LINE:
        return "l" * len(widths)
    wrapped = r">{{\raggedright\arraybackslash}}p{{\dimexpr{:.3f}\linewidth-2\tabcolsep}}"
    # The narrow ones keep their room.
    widths = [min(width, 18 if width < _LONG_TEXT else 90) for width in widths]
    return "".join(wrapped.format(width / (1.01 * sum(widths))) for width in widths)


def latex(title: str, blocks: list[Block]) -> str:
    parts = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{array,booktabs,longtable,graphicx}",
        r"\begin{document}",
        rf"\section*{{{_latex_text(title)}}}",
    ]
    for block in blocks:
        match block:
            case Heading(text):
                parts.append(rf"\subsection*{{{_latex_text(text)}}}")
            case Text(text):
                parts.append(_latex_text(text) + "\n")
            case Table():
                head, *body = (
                    " & ".join(row) + r" \\" for row in _rows(block, _latex_text, r"\textbf{{{}}}")
                )
                parts += [rf"{{\scriptsize\begin{{longtable}}{{{_columns(block)}}}", r"\toprule"]
                parts += [head, r"\midrule\endhead", *body, r"\bottomrule", r"\end{longtable}}"]
            case Picture(name, caption):
                size = r"width=\linewidth,height=0.8\textheight,keepaspectratio"
                parts.append(rf"\noindent\includegraphics[{size}]{{figures/{name}.pdf}}" + "\n")
                parts.append(_latex_text(caption) + "\n")
    return "\n".join([*parts, r"\end{document}", ""])


def _html_cell(text: str) -> str:
    return f'<td class="long">{text}</td>' if len(text) > _LONG_TEXT else f"<td>{text}</td>"


def page(title: str, blocks: list[Block]) -> str:
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{html.escape(title)}</h1>",
    ]
    for block in blocks:
        match block:
            case Heading(text):
                parts.append(f"<h2>{html.escape(text)}</h2>")
            case Text(text):
                parts.append(f"<p>{html.escape(text)}</p>")
            case Table():
                head, *body = _rows(block, html.escape, "<strong>{}</strong>")
                parts.append(f"<div><table><tr><th>{'</th><th>'.join(head)}</th></tr>")
                parts += [f"<tr>{''.join(map(_html_cell, row))}</tr>" for row in body]
                parts.append("</table></div>")
            case Picture(_, caption, files):
                source, caption = base64.b64encode(files["png"]).decode(), html.escape(caption)
                parts.append(f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">')
                parts.append(f"<figcaption>{caption}</figcaption></figure>")
    return "\n".join([*parts, "</body></html>", ""])
