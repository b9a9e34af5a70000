"""The code on each page runs, its blocks in order and its own assertions included."""

import functools
import re
from pathlib import Path

import pytest

import jaxpso

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, request):
    if page.name == "README.md":  # it runs at full size
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code(page)), page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)[^)\s]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "variants.md"))
    assert [name for name in jaxpso.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
    for path in re.findall(r"`jaxpso\.([\w.]+)", text):
        assert functools.reduce(getattr, path.split("."), jaxpso) is not None
