"""Write the pages in docs/reference from the docstrings. A test checks that they are current.

python docs/tools/reference.py
"""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxpso
from jaxpso import functions, local, parts, study
from jaxpso.variants import REGISTRY

FOLDER = Path(__file__).parent.parent / "reference"
NOTE = "<!-- Written by docs/tools/reference.py. Edit the docstrings instead. -->"
VARIANTS = """Each variant is an attribute of `jaxpso`, and takes its options by keyword, as in
`jaxpso.pso(n_particles=20)`. [Choosing a variant](../variants.md) compares them.

In the equations, x is a particle's position, v its velocity and p the best point that it has found.
g is the best point of the whole swarm, and w the inertia. Each r is a new random number between 0
and 1. N is the number of particles, D the number of coordinates and W the width of the box.
"Readings" are our decisions where a paper is unclear, and our departures from it.
"""


def split(item: Any) -> tuple[str, dict[str, str]]:
    """The prose of a docstring, and the text of each argument."""
    prose, _, listed = (inspect.getdoc(item) or "").partition("\nArgs:\n")
    texts = {}
    for entry in re.split(r"\n(?=    \S)", listed) if listed else ():
        names, _, text = entry.partition(": ")
        texts |= dict.fromkeys(re.findall(r"[\w*]+", names), " ".join(text.split()))
    return escaped(prose.strip()), texts


def escaped(text: str) -> str:
    """Indented lines and backticks are code already. Elsewhere, these marks are no markup."""
    pieces = re.split(r"(`[^`]*`|^    .*$)", text, flags=re.MULTILINE)
    pieces[::2] = [re.sub(r"[*<|\[]", r"\\\g<0>", piece) for piece in pieces[::2]]
    return "".join(pieces)


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def option_text(variant: type, name: str) -> str:
    texts = (split(base)[1].get(name) for base in variant.__mro__)
    text = next(filter(None, texts))
    other = re.fullmatch(r"As in `(\w+)`\.", text)
    return option_text(REGISTRY[other[1]], name) if other else escaped(text)


def of_variant(name: str, variant: Any) -> str:
    def default(value: Any) -> str:
        return f"`{value:.6g}`" if isinstance(value, float) else f"`{value!r}`"

    rows = [
        [f"`{field.name}`", default(field.default), option_text(variant, field.name)]
        for field in dataclasses.fields(variant)
    ]
    return f"## {name}\n\n{split(variant)[0]}\n\n{table(['Option', 'Default', 'Meaning'], rows)}"


def signature(name: str, item: Any) -> str:
    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        if inspect.isfunction(default):
            default = type("Name", (), {"__repr__": lambda _: parameter.default.__name__})()
        return parameter.replace(annotation=parameter.empty, default=default)

    given = inspect.signature(item).parameters.values()
    shown = inspect.Signature([plain(each) for each in given if each.name != "self"])
    return textwrap.fill(f"{name}{shown}", 88, subsequent_indent="    ", break_on_hyphens=False)


def of_item(name: str, item: Any, level: int = 2, members: str = "") -> str:
    prose, texts = split(item)
    found = [f"{'#' * level} {name}"]
    if callable(item) and not (isinstance(item, type) and name in WITHOUT_SIGNATURE):
        found.append(f"```text\n{signature(name, item)}\n```")
    found += [prose] if prose else []
    shared: dict[str, list[str]] = {}
    for argument, text in texts.items():
        shared.setdefault(text, []).append(f"`{argument}`")
    if shared:
        rows = [[", ".join(names), escaped(text)] for text, names in shared.items()]
        found.append(table(["Argument", "Meaning"], rows))
    for member in members.split():
        found.append(of_item(f"{name}.{member}", getattr(item, member), level + 1))
    return "\n\n".join(found)


WITHOUT_SIGNATURE = {"Result", "Status", "Variant", "Swarm", "Ledger", "Rng", "Score"}
WITHOUT_SIGNATURE |= {"ProblemView", "Derivatives", "Fit", "Front", "Optimum", "Archive"}
WITHOUT_SIGNATURE |= {"Optima"}
MEMBERS = {
    "Problem": "replace",
    "Fit": "x fun stderr correlation names optima alternatives as_point plot",
    "Result": "x fun best_run trials front fronts optima plot save load",
    "Front": "point table compromise hypervolume igd_plus plot",
    "Archive": "empty offered drawn",
    "Search": "done ask tell extend result save load",
    "Variant": "init step generation prepare swarm_size traits check",
    "Swarm": "g progress now velocity move visit remember offer extend",
    "Ledger": "left evaluate evaluate_one evaluate_leading differentiate",
    "ProblemView": "dim box start_box integer",
    "Rng": "uniform signed pair normal integers fold every",
    "Score": "vector argmin argsort rank",
}


def page(title: str, opening: str, items: dict[str, Any]) -> str:
    sections = [of_item(name, item, 2, MEMBERS.get(name, "")) for name, item in items.items()]
    return "\n\n".join([NOTE, f"# {title}", opening, *sections]) + "\n"


def public(module: Any, prefix: str = "") -> dict[str, Any]:
    last = module.__name__.rpartition(".")[2]  # a module of parts may stand for one of the core
    names = getattr(module, "__all__", None) or [
        name
        for name, item in vars(module).items()
        if inspect.isfunction(item) and name[0] != "_" and item.__module__.endswith(f".{last}")
    ]
    items = {prefix + name: getattr(module, name) for name in sorted(names) if name not in REGISTRY}
    return {k: v for k, v in items.items() if inspect.isfunction(v) or inspect.isclass(v)}


def pages() -> dict[str, str]:
    variants = [of_variant(name, variant) for name, variant in REGISTRY.items()]
    top = public(jaxpso) | {"OptunaSampler": jaxpso.OptunaSampler}
    top = {name: top[name] for name in sorted(top, key=lambda name: name != "run")}
    pieces = public(parts)
    for name in (
        "options",
        "bounds",
        "topologies",
        "exemplars",
        "opposition",
        "genetic",
        "kernels",
    ):
        pieces |= public(getattr(parts, name), f"{name}.")
    pieces |= {f"pareto.{n}": getattr(parts.pareto, n) for n in ("crowding", "dominates", "ranks")}
    return {
        "variants.md": "\n\n".join([NOTE, "# The variants", VARIANTS.strip(), *variants]) + "\n",
        "jaxpso.md": page("jaxpso", "These names are attributes of `jaxpso`.", top),
        "functions.md": page(
            "jaxpso.functions", "These make [test problems](../functions.md).", public(functions)
        ),
        "study.md": page("jaxpso.study", "These run [studies](../studies.md).", public(study)),
        "parts.md": page(
            "jaxpso.parts and jaxpso.local",
            "These are for [a variant of your own](../own-variant.md).",
            pieces | public(local, "local."),
        ),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, text in pages().items():
        (FOLDER / file).write_text(text, encoding="utf-8")
