"""A document, and its Markdown, LaTeX, CSV and HTML. Users' labels stay text in each."""

import base64
import html
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpso._util.files import replacing, write_text


class Heading(NamedTuple):
    text: str


class Text(NamedTuple):
    text: str


class Table(NamedTuple):
    shown: pd.DataFrame
    name: str | None = None  # of its CSV file
    data: pd.DataFrame | None = None  # what that file holds, if not `shown`


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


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
_LATEX_LINE = 180  # characters across a page
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem }
div { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #888 }
figure { margin: 1rem 0 } img { max-width: 100% } figcaption { color: #555 }
"""


def write(folder: Path, title: str, blocks: list[Block]) -> Path:
    """Write report.md, .tex and .html, with the tables and pictures. Returns the page's path."""
    for block in blocks:
        if isinstance(block, Picture):
            with replacing(folder / "figures" / f"{block.name}.png") as file:
                file.write(block.png)
        elif isinstance(block, Table) and block.name:
            data = block.shown if block.data is None else block.data
            write_text(folder / f"{block.name}.csv", csv_text(data))
    write_text(folder / "report.md", markdown(title, blocks))
    write_text(folder / "report.tex", latex(title, blocks))
    write_text(folder / "report.html", page(title, blocks))
    return folder / "report.html"


def number(value: Any) -> str:
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:.3g}"
    return " ".join(str(value).split())


def _rows(table: pd.DataFrame, escape: Any) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[escape(number(value)) for value in row] for row in rows]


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
            case Table(shown):
                head, *body = _rows(shown, _markdown_text)
                rows = [head, ["---"] * len(head), *body]
                parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
            case Picture(name, caption):
                parts.append(f"![{_markdown_text(caption)}](figures/{name}.png)")
    return "\n\n".join(parts) + "\n"


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in number(text))


def _columns(table: pd.DataFrame) -> str:
    """A table that is too wide for the page gets columns that wrap."""
    widths = [max(map(len, column)) + 3 for column in zip(*_rows(table, str), strict=True)]
    if sum(widths) <= _LATEX_LINE:
        return "l" * len(widths)
    wrapped = r">{{\raggedright\arraybackslash}}p{{\dimexpr{:.3f}\linewidth-2\tabcolsep}}"
    widths = [min(width, 18) for width in widths]  # so that the narrow ones keep their room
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
            case Table(shown):
                head, *body = (" & ".join(row) + r" \\" for row in _rows(shown, _latex_text))
                parts += [rf"{{\scriptsize\begin{{longtable}}{{{_columns(shown)}}}", r"\toprule"]
                parts += [head, r"\midrule\endhead", *body, r"\bottomrule", r"\end{longtable}}"]
            case Picture(name, caption):
                size = r"width=\linewidth,height=0.8\textheight,keepaspectratio"
                parts.append(rf"\noindent\includegraphics[{size}]{{figures/{name}.png}}" + "\n")
                parts.append(_latex_text(caption) + "\n")
    return "\n".join([*parts, r"\end{document}", ""])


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
            case Table(shown):
                head, *body = _rows(shown, html.escape)
                parts.append(f"<div><table><tr><th>{'</th><th>'.join(head)}</th></tr>")
                parts += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body]
                parts.append("</table></div>")
            case Picture(_, caption, png):
                source, caption = base64.b64encode(png).decode(), html.escape(caption)
                parts.append(f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">')
                parts.append(f"<figcaption>{caption}</figcaption></figure>")
    return "\n".join([*parts, "</body></html>", ""])
