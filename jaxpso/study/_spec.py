"""Reading a study's spec, a TOML file that people type, into cells."""

import codecs
import collections
import contextlib
import dataclasses
import itertools
import math
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxpso._util import checks, memory
from jaxpso.functions.catalog import CATALOG, SUITES
from jaxpso.parts import Variant
from jaxpso.study._cells import Cell, Function
from jaxpso.variants import REGISTRY

_DEFAULTS = {"dims": 30, "runs": 30, "max_evals": 100_000, "seed": 0, "precision": "float64"}
_PROBLEM_KEYS = (
    "lower",
    "upper",
    "start_lower",
    "start_upper",
    "integrality",
    "f_opt",
    "x_opt",
    "version",
)
_FUNCTION_KEYS = ("name", "label", "shifted", "rotated", "python", "max_evals", *_PROBLEM_KEYS)
_MAX_CELLS = 100_000
_MAX_NUMBERS = 1e15  # coordinates updated in one cell: months on a CPU
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read(spec: Any) -> list[Cell]:
    """The cells of a spec, given as the path of a TOML file or as a dictionary."""
    if isinstance(spec, Mapping):
        return _cells(spec, "")
    if not isinstance(spec, str | os.PathLike):
        raise TypeError(f"spec must be the path of a TOML file, or a dictionary; got {spec!r}")
    path = Path(spec)
    try:
        return _cells(tomllib.loads(_decode(path.read_bytes())), str(path.absolute().parent))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} of the spec is not UTF-8; save the file as UTF-8") from None


def _table(what: str, given: Any, known: Iterable[str]) -> dict[str, Any]:
    """A table with its keys in their known spelling."""
    if not isinstance(given, Mapping):
        raise TypeError(f"each {what} belongs in a table such as {{name = ...}}; got {given!r}")
    table, names = {}, list(known)
    for key, value in given.items():
        if (name := checks.one_of(what, key, names)) in table:
            raise ValueError(f"{what} {name!r} is given twice")
        table[name] = value
    return table


def _listed(name: str, value: Any) -> list[Any]:
    items = list(value) if isinstance(value, list | tuple | range) else [value]
    if not items:
        raise ValueError(f"{name} is empty; list at least one")
    return items


def _count(name: str, value: Any, least: int = 1, most: int = checks.MAX_COUNT) -> int:
    if isinstance(value, str):  # "1e5" in quotes
        with contextlib.suppress(ValueError):
            value = float(value)
    return checks.whole(name, value, least, most)


def _cells(given: Mapping[str, Any], folder: str) -> list[Cell]:
    spec = _DEFAULTS | _table("spec key", given, ["variants", "functions", *_DEFAULTS])
    for name in sorted({"variants", "functions"} - spec.keys(), reverse=True):
        raise ValueError(f'the spec has no {name}; add a line such as {name} = ["..."]')
    variants = [v for entry in _listed("variants", spec["variants"]) for v in _variants(entry)]
    functions = [f for e in _listed("functions", spec["functions"]) for f in _functions(e, folder)]
    dims = [_count("dims", dim) for dim in _listed("dims", spec["dims"])]
    _check_distinct("variants", [label for label, *_ in variants])
    _check_distinct("functions", [label for label, *_ in functions])
    _check_distinct("dims", dims)
    if (total := len(variants) * len(functions) * len(dims)) > _MAX_CELLS:
        raise ValueError(f"the spec has {total:,} cells, but the limit is {_MAX_CELLS:,}")

    runs, budget = _count("runs", spec["runs"]), _count("max_evals", spec["max_evals"])
    seed = _count("seed", spec["seed"], 0, 2**32 - 1)
    precision = checks.one_of("precision", spec["precision"], ["float64", "float32"])
    cells = [
        Cell(label, name, variant, function, dim, runs, own or budget, seed, precision, sweep=sweep)
        for dim in dims
        for name, function, own in functions
        for label, variant, sweep in variants
    ]
    for cell in cells:
        _check_size(cell)
    with jax.enable_x64(precision == "float64"):
        for _, function, _ in functions:
            if ":" in function.name or function.keywords:
                function.build(dims[0], seed)  # so that a mistake shows before anything runs
    return cells


def _check_distinct(name: str, labels: list[Any]) -> None:
    for label, count in collections.Counter(labels).items():
        if count > 1:
            raise ValueError(f"{name} has {label!r} twice; drop one, or give each its own label")


def _check_size(cell: Cell) -> None:
    n = cell.variant.swarm_size(cell.dim)
    if cell.max_evals < (least := cell.variant.least_evals(cell.dim)):
        raise ValueError(
            f"max_evals is {cell.max_evals}, but the first swarm of {cell} takes {least}"
        )
    needed = 8 * (cell.dim * (4 * n + 2 * cell.runs) + 400 * cell.runs)
    memory.require(needed, f"{cell.runs:,} runs of {cell}", "lower runs, dims or n_particles")
    if cell.runs * cell.max_evals * cell.dim > _MAX_NUMBERS:
        raise ValueError(
            f"runs x max_evals x dim is {cell.runs * cell.max_evals * cell.dim:.1e} for {cell}, "
            f"which would take months; keep it below {_MAX_NUMBERS:.0e}"
        )


def _named(what: str, entry: Any) -> dict[str, Any]:
    if isinstance(entry, str):
        return {"name": entry}
    keys = [str(key).strip().lower() for key in entry] if isinstance(entry, Mapping) else []
    if "name" not in keys:
        raise ValueError(f'each {what} must be a name or a table {{name = "..."}}; got {entry!r}')
    return {
        "name" if key == "name" else typed: value
        for key, (typed, value) in zip(keys, entry.items(), strict=True)
    }


def _variants(entry: Any) -> Iterator[tuple[str, Variant, str | None]]:
    if isinstance(entry, Variant):  # from Python
        yield entry.name, entry, None
        return
    entry = _named("variant", entry)
    name = checks.one_of("variant", entry["name"], REGISTRY)
    known = [field.name for field in dataclasses.fields(REGISTRY[name])]
    options = _table(f"{name} option", entry, ["name", "label", "sweep", *known])
    label, sweep = options.pop("label", None), options.pop("sweep", {})
    sweep = {k: _listed(k, v) for k, v in _table(f"{name} option", sweep, known).items()}
    del options["name"]
    for key in sweep.keys() & options.keys():
        raise ValueError(f"{name} both sets and sweeps {key}; keep one")
    if math.prod(map(len, sweep.values())) > _MAX_CELLS:
        raise ValueError(f"the sweep of {name} has more than {_MAX_CELLS:,} settings")
    for values in itertools.product(*sweep.values()):
        swept = dict(zip(sweep, values, strict=True))
        shown = swept if label is not None else options | swept
        suffix = ", ".join(f"{key}={value}" for key, value in shown.items())
        stem = name if label is None else str(label)
        # TOML has no None.
        chosen: dict[str, Any] = {
            k: None if str(v).lower() == "none" else v for k, v in (options | swept).items()
        }
        group = f"{stem} {options} {sweep}" if sweep else None
        yield f"{stem}({suffix})" if shown else stem, REGISTRY[name](**chosen), group


def _functions(entry: Any, folder: str) -> Iterator[tuple[str, Function, int | None]]:
    entry = _table("function key", _named("function", entry), _FUNCTION_KEYS)
    name = str(entry["name"]).strip()
    if ":" not in name:
        name = checks.one_of("function", name, [*CATALOG, *SUITES])
    shifted, rotated = entry.get("shifted", False), entry.get("rotated", False)
    if not (isinstance(shifted, list) and len(shifted) == 2):
        shifted = checks.boolean("shifted", shifted)
    if not isinstance(rotated, bool):
        rotated = checks.one_of("rotated", rotated, ["uniform", "salomon", "planes"])
    python = checks.boolean("python", entry.get("python", False))
    keywords = {key: entry[key] for key in _PROBLEM_KEYS if key in entry}
    budget = _count("max_evals", entry["max_evals"]) if "max_evals" in entry else None
    changes = [word for word, given in (("shifted", shifted), ("rotated", rotated)) if given]
    for member in SUITES.get(name, [name]):
        label = " ".join([*changes, member])
        if "label" in entry:
            label = f"{entry['label']} {member}" if name in SUITES else str(entry["label"])
        yield label, Function(member, shifted, rotated, python, keywords, folder), budget
