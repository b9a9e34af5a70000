"""The code on each page runs, with its own assertions, and prints what the page shows."""

import dataclasses
import functools
import inspect
import re
import shlex
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import jaxpso
from docs.tools import outputs, reference
from jaxpso import cli
from jaxpso._compile.internals import enable_x64
from jaxpso.study import _runner, _spec
from jaxpso.study.papers import reproduce

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
TEXT = "".join(page.read_text() for page in PAGES if page.parent.name != "reference")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXT, re.DOTALL | re.MULTILINE)


# In blocks, and those in the text that have options and no placeholder in capitals.
COMMANDS = re.findall(r"^jaxpso .*", "".join(blocks("sh")), re.MULTILINE)
COMMANDS += re.findall(r"`(?:python -m )?(jaxpso [^`A-Z]*--[^`A-Z]*)`", TEXT)
STUDY_COMMANDS = [line for line in COMMANDS if line.split()[1] in ("study", "report")]


def pages_with(language):
    return [page for page in PAGES if f"```{language}\n" in page.read_text()]


@pytest.mark.parametrize("page", pages_with("python"), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page.name == "tour.md":  # which runs for longer than it compiles
        request.getfixturevalue("optimised")
    with enable_x64("jax_enable_x64" in page.read_text()):
        for block, printed in outputs.run(page):
            shown = block["output"] or ""
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            if page.name != "tutorial.md":  # which shows runs that have not converged
                found, wanted = (np.array(NUMBER.findall(text), float) for text in (printed, shown))
                np.testing.assert_allclose(found, wanted, rtol=0.02, atol=0.01)


@pytest.fixture
def short_studies(monkeypatch):
    """Two runs of 200, of each variant on the first function and of the last one on all."""
    run_cells = _runner.run_cells

    def shortened(cells, *args):
        cells = [
            c
            for c in cells
            if c.function_label == cells[0].function_label
            or c.variant_label == cells[-1].variant_label
        ]
        return run_cells([dataclasses.replace(c, runs=2, max_evals=200) for c in cells], *args)

    for module in (_runner, reproduce):
        monkeypatch.setattr(module, "run_cells", shortened)


def run_command(line, capsys):
    """`--quick` is added to `reproduce`, whose experiments take up to an hour."""
    arguments = shlex.split(line, comments=True)[1:]
    arguments += ["--quick"] * (arguments[0] == "reproduce" and "--quick" not in arguments)
    assert cli.main(arguments) == 0, capsys.readouterr().err
    assert capsys.readouterr().out


@pytest.mark.parametrize("spec", blocks("toml"), ids=lambda text: text[:40])
@pytest.mark.usefixtures("short_studies")
def test_specs_run(spec, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(spec)
    Path("my_module.py").write_text(
        "import jaxpso\n"
        "loss = simulate = lambda x: x @ x\n"
        "make_problem, MyVariant = jaxpso.functions.sphere, jaxpso.pso"
    )
    for line in STUDY_COMMANDS if spec == blocks("toml")[0] else STUDY_COMMANDS[:1]:
        run_command(line, capsys)
    runs, cells = jaxpso.study.load("results"), _spec.read("spec.toml")
    assert {*runs["variant"]} == {cell.variant_label for cell in cells}
    assert {*runs["function"]} == {cell.function_label for cell in cells}


@pytest.mark.parametrize("line", [line for line in COMMANDS if line not in STUDY_COMMANDS])
@pytest.mark.usefixtures("short_studies")
def test_commands_run(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_command(line + " --runs 2 --max-evals 200" * line.startswith("jaxpso run"), capsys)


def test_the_other_commands_name_what_exists():
    """They install packages, or measure for minutes beside libraries that the tests lack."""
    targets = re.findall(r"(?:^|`)make (?:\w+=\S+ )?(\w+)", TEXT, re.MULTILINE)
    assert {*targets} <= {*re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)}
    extras = ",".join(re.findall(r'pip install "\.\[(.*?)\]', TEXT)).split(",")
    assert {*extras} <= {*metadata.metadata("jaxpso").get_all("Provides-Extra")}
    scripts = re.findall(r"python -m (benchmarks[\w.]*\w)([^`|\n]*)", TEXT)
    assert targets and scripts
    for module, arguments in scripts:
        source = (ROOT / f"{module.replace('.', '/')}.py").read_text()
        assert all(f'"{flag}"' in source for flag in re.findall(r"--[\w-]+", arguments)), module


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
