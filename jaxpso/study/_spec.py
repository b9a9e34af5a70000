"""Reading a study's spec, a TOML file that people type, into cells."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxpso._compile import internals
from jaxpso._core.view import BOUNDS
from jaxpso._util import checks, memory
from jaxpso._util.files import local_path
from jaxpso.functions.catalog import CATALOG, SUITES, official_budget, own_dim
from jaxpso.parts import Variant
from jaxpso.recipes.code import as_code
from jaxpso.recipes.combinator import Recipe
from jaxpso.study import _modules, _toml
from jaxpso.study._cells import Cell, Function
from jaxpso.variants import REGISTRY

_DEFAULTS = {"dims": 30, "runs": 30, "max_evals": 100_000, "seed": 0, "precision": "float64"}
_SPEC_KEYS = ("variants", "functions", *_DEFAULTS)
_PROBLEM_KEYS = (*BOUNDS, "f_opt", "x_opt", "version", "n_objectives", "front_size")
_FUNCTION_KEYS = ("name", "label", "shifted", "rotated", "python", "max_evals", *_PROBLEM_KEYS)
_MAX_CELLS = 100_000
_MAX_NUMBERS = 1e15  # coordinates updated in one cell: months on a CPU


def read(spec: Any) -> list[Cell]:
    """The cells of a spec, given as the path of a TOML file or as a dictionary."""
    if isinstance(spec, Mapping):
        return _cells(spec, "")
    if not isinstance(spec, str | os.PathLike):
        raise TypeError(f"spec must be the path of a TOML file, or a dictionary; got {spec!r}")
    path = local_path("spec", spec)
    return _cells(_toml.read(path), str(path.absolute().parent))


def _table(what: str, given: Any, known: Iterable[str]) -> dict[str, Any]:
    """A table with its keys in their known spelling."""
    if not isinstance(given, Mapping):
        raise TypeError(f"each {what} belongs in a table such as {{name = ...}}; got {given!r}")
    table, names = {}, list(known)
    for key, value in given.items():
        typed = str(key).strip().lower()
        if typed not in names and typed in _SPEC_KEYS:
            raise ValueError(
                f"{typed} belongs to the whole spec, but is in a table as a {what}; move it to the "
                "top of the file, above the first [[variants]] or [[functions]]"
            )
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
    _toml.check_count(name, value)
    if isinstance(value, str):  # "1e5" in quotes
        with contextlib.suppress(ValueError):
            value = float(value)
    return checks.whole(name, value, least, most)


def _cells(given: Mapping[str, Any], folder: str) -> list[Cell]:
    given = _table("spec key", given, _SPEC_KEYS)
    spec = _DEFAULTS | given
    for name in sorted({"variants", "functions"} - spec.keys(), reverse=True):
        raise ValueError(f'the spec has no {name}; add a line such as {name} = ["..."]')
    variants = [v for e in _listed("variants", spec["variants"]) for v in _variants(e, folder)]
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
    cases = {
        (name, own_dim(f.name) or dim): (
            f,
            own or ("max_evals" not in given and official_budget(f.name, dim)),
        )
        for dim in dims
        for name, f, own in functions
    }
    cells = [
        Cell(label, name, variant, function, dim, runs, own or budget, seed, precision, **more)
        for (name, dim), (function, own) in cases.items()
        for label, variant, more in variants
    ]
    for cell in cells:
        _check_size(cell)
    with internals.enable_x64(precision == "float64"):
        for _, function, _ in functions:
            if ":" in function.name or function.keywords:
                # So that a mistake shows before anything runs.
                function.build(own_dim(function.name) or dims[0], seed)
    return cells


def _check_distinct(name: str, labels: list[Any]) -> None:
    for label, count in collections.Counter(labels).items():
        if count > 1:
            raise ValueError(f"{name} has {label!r} twice; drop one, or give each its own label")


def _check_size(cell: Cell) -> None:
    n = cell.variant.swarm_size(cell.dim)
    if (n_evals := cell.max_evals) < (least := cell.variant.least_evals(cell.dim)):
        raise ValueError(f"max_evals is {n_evals}, but the first swarm of {cell} takes {least}")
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
    pairs = zip(keys, entry.items(), strict=True)
    return {"name" if key == "name" else typed: value for key, (typed, value) in pairs}


def _variants(entry: Any, folder: str) -> Iterator[tuple[str, Variant, dict[str, Any]]]:
    """Each with its label, and more fields for its cells."""
    if isinstance(entry, Variant):  # from Python
        label = as_code(entry, width=math.inf) if isinstance(entry, Recipe) else entry.name
        yield label, entry, {}
        return
    entry = _named("variant", entry)
    source = name = str(entry["name"]).strip()
    if ":" in name:
        make, known = _own_variant(name, folder)
    else:
        name, source = checks.one_of("variant", entry["name"], REGISTRY), ""
        make, known = REGISTRY[name], _options_of(REGISTRY[name])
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
        more = {"sweep": f"{stem} {options} {sweep}" if sweep else None, "variant_source": source}
        yield f"{stem}({suffix})" if shown else stem, _made(make, options | swept), more


def _own_variant(name: str, folder: str) -> tuple[Callable[..., Variant], list[str]]:
    found = _modules.load("variant", name, folder)
    if isinstance(found, Variant):
        return functools.partial(dataclasses.replace, found), _options_of(found)
    if isinstance(found, type) and issubclass(found, Variant):
        return found, _options_of(found)
    raise ValueError(f"{name} must be a subclass of jaxpso.parts.Variant, or an instance of one")


def _options_of(variant: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(variant)]


def _made(make: Callable[..., Variant], options: dict[str, Any]) -> Variant:
    try:
        variant = make(**{key: _worded(value) for key, value in options.items()})
    except (TypeError, ValueError) as error:
        for key, value in options.items():
            if str(error).startswith(f"{key} must be a whole"):
                _toml.check_count(key, value)
            if isinstance(value, list) and str(error).startswith(f"{key} must"):
                raise ValueError(
                    f"{key} cannot be the list {value}. To try each of those values, write "
                    f"sweep = {{{key} = {json.dumps(value)}}}"
                ) from None
        raise type(error)(str(error).replace("True or False", "true or false")) from None
    for key, value in options.items():
        if type(getattr(variant, key)) is int:
            _toml.check_count(key, value)
    return variant


def _worded(value: Any) -> Any:
    """TOML has no None, and people put true and false in quotes."""
    words = {"none": None, "true": True, "false": False}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value := _worded(value), bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _functions(entry: Any, folder: str) -> Iterator[tuple[str, Function, int | None]]:
    entry = _table("function key", _named("function", entry), _FUNCTION_KEYS)
    name = str(entry["name"]).strip()
    if ":" not in name:
        name = checks.one_of("function", name, [*CATALOG, *SUITES])
    shifted, rotated = entry.get("shifted", False), _worded(entry.get("rotated", False))
    if not (isinstance(shifted, list) and len(shifted) == 2):
        shifted = _flag("shifted", shifted)
    if not isinstance(rotated, bool):
        rotated = checks.one_of("rotated", rotated, ["uniform", "salomon", "planes"])
    python = _flag("python", entry.get("python", False))
    keywords = {key: entry[key] for key in _PROBLEM_KEYS if key in entry}
    budget = _count("max_evals", entry["max_evals"]) if "max_evals" in entry else None
    changes = [word for word, given in (("shifted", shifted), ("rotated", rotated)) if given]
    for member in SUITES.get(name, [name]):
        label = " ".join([*changes, member])
        if "label" in entry:
            label = f"{entry['label']} {member}" if name in SUITES else str(entry["label"])
        yield label, Function(member, shifted, rotated, python, keywords, folder), budget
