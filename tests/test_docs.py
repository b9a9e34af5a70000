"""The code on each page runs, with its own assertions, and prints what the page shows."""

import dataclasses
import functools
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer

import jaxpso
from docs.tools import outputs, reference
from jaxpso import cli
from jaxpso._compile.internals import enable_x64
from jaxpso.study import _spec

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def pages_with(language):
    return [page for page in PAGES if f"```{language}\n" in page.read_text()]


@pytest.mark.parametrize("page", pages_with("python"), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with enable_x64("jax_enable_x64" in page.read_text()):
        for block, printed in outputs.run(page):
            shown = block["output"] or ""
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            if page.name != "tutorial.md":  # which shows runs that have not converged
                found, wanted = (np.array(NUMBER.findall(text), float) for text in (printed, shown))
                np.testing.assert_allclose(found, wanted, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("page", pages_with("toml"), ids=lambda page: page.name)
def test_specs(page, tmp_path):
    (tmp_path / "my_module.py").write_text(
        "import jaxpso\n"
        "loss = simulate = lambda x: x @ x\n"
        "make_problem, MyVariant = jaxpso.functions.sphere, jaxpso.pso"
    )
    for text in re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        (tmp_path / "spec.toml").write_text(text)
        assert _spec.read(tmp_path / "spec.toml")


def test_the_commands_parse():
    """Most of them are whole experiments, which take too long to run here."""
    commands = typer.main.get_command(cli.app).commands
    text = "".join(page.read_text() for page in pages_with("sh"))
    lines = re.findall(r"^jaxpso ([a-z]+) (.*(?:--|#).*)", text, re.MULTILINE)
    assert lines
    for name, arguments in lines:
        commands[name].make_context(name, shlex.split(arguments, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)[^)\s]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_overview_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "variants.md"))
    assert [name for name in jaxpso.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
    for path in re.findall(r"`jaxpso\.([\w.]+)", text):
        assert functools.reduce(getattr, path.split("."), jaxpso) is not None


def test_the_reference_is_current():
    stored = {path.name: path.read_text(encoding="utf-8") for path in reference.FOLDER.iterdir()}
    assert stored == reference.pages(), "run python docs/tools/reference.py"


@pytest.mark.parametrize("name", jaxpso.variants.REGISTRY)
def test_help_shows_the_options_with_their_defaults(name):
    variant = getattr(jaxpso, name)
    shown = inspect.signature(variant).parameters
    assert list(shown) == [field.name for field in dataclasses.fields(variant)]
    assert ":" not in str(inspect.signature(variant))
    assert repr(variant(**{key: each.default for key, each in shown.items()})) == repr(variant())
