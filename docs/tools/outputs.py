"""Run a page's code, and write what it prints and draws into the page.

python docs/tools/outputs.py README.md docs/tutorial.md docs/examples/*.md

A block of text right after a block of Python holds its output. A picture right after those is the
block's figure, or the file of that name that the block has written.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each block in turn, with what it has printed. They share their variables."""
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        yield block, printed.getvalue()
        plt.close("all")


def refresh(page: Path) -> None:
    text, outputs = page.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in run(page):
            if block["output"] is not None:
                outputs.append((block.span("output"), printed))
            if block["picture"] and plt.get_fignums():
                plt.savefig(page.parent / block["picture"], dpi=100, bbox_inches="tight")
            elif block["picture"] and (written := Path(Path(block["picture"]).name)).exists():
                shutil.copy(written, page.parent / block["picture"])
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = 6.4, 3.4
    for name in sys.argv[1:]:
        refresh(Path(name).absolute())
