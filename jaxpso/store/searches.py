"""The file of `Search.save`: the search's arguments, its last whole state and the calls since."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np

from jaxpso._compile import fingerprint, names
from jaxpso._core.dimensions import Dimension
from jaxpso._core.job import Job
from jaxpso._core.space import Space
from jaxpso._core.variant import Variant
from jaxpso._core.view import BOUNDS
from jaxpso._util import checks
from jaxpso._util.files import Arrays, read_archive, write_archive
from jaxpso._util.order import in_order, map_in_order, order_of
from jaxpso._util.trees import Layout, PyTree, as_arrays
from jaxpso.recipes.combinator import Recipe
from jaxpso.store import descriptions, migrations, outlines
from jaxpso.store.provenance import Provenance, Verdict

FORMAT = 6
_TREES = (*BOUNDS, "scale")
_DIMENSIONS = {kind.__name__: kind for kind in get_args(Dimension)}


def save(path: Any, job: Job, progress: dict[str, Any], arrays: Arrays) -> None:
    problem = job.problem
    layout = problem.layout
    arrays = dict(arrays)
    for name in _TREES:
        if getattr(problem, name) is not None:
            arrays[name] = problem.flat(name)
    arrays["key"] = np.asarray(jax.random.key_data(job.key))
    if job.x0 is not None:
        arrays["x0"] = job.x0
    if problem.scale is not None:  # x0 is then one point, and the start box follows from the two
        arrays["x0"] = problem.flat("x0")
        del arrays["start_lower"], arrays["start_upper"]
    numbered = in_order(layout.unravel(np.arange(layout.dim, dtype=float)), problem.order)
    is_plain = fingerprint.is_plain(layout.structure)
    if problem.sigma is not None:
        arrays["sigma"] = problem.sigma
    tolerance = problem.equality_tolerance if problem.has_own_tolerance else None
    header: dict[str, Any] = {
        "format": FORMAT,
        "search": {
            "max_evals": job.max_evals,
            "target": None if math.isnan(job.target) else problem.objective.f.minimised(job.target),
            "maximize": problem.maximize,
            "n_objectives": problem.n_objectives,
            "front_size": problem.front_size,
            "patience": job.patience,
            "n_records": len(job.snapshots),
            "equality_tolerance": np.asarray(tolerance).tolist(),
            "noisy": problem.noisy,
            "tol": None if job.tolerance is None else job.tolerance.relative,
            "cache": problem.cache,
        },
        "precision": jax.numpy.result_type(float).name,
        "generator": str(jax.random.key_impl(job.key)),
        "variant": descriptions.of_variant(job.variant),
        "options": _options(job.variant),
        "has_constraints": problem.constraints is not None,
        "has_equalities": problem.equalities is not None,
        "shapes": layout.shapes,
        "space": descriptions.of_space(problem.space),
        "dimensions": None if problem.space is None else _dimensions(problem.space, arrays),
        "point": outlines.outline(numbered, arrays) if is_plain else None,
    }
    if problem.residuals:
        loss = None if callable(problem.loss) else problem.loss  # a pickle has it beside the file
        header["search"] |= {"residuals": True, "loss": loss, "f_scale": problem.f_scale}
    write_archive(path, header | progress, arrays)


def read(path: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a stored search, in the present format."""
    if (found := read_archive(path, FORMAT)) is None or "search" not in found[0]:
        raise ValueError(f"{path} is not a whole file from Search.save")
    return migrations.of_search(*found)


def arguments(
    path: object,
    header: dict[str, Any],
    arrays: Arrays,
    variant: Variant | None,
    like: PyTree,
    space: PyTree,
    **functions: Any,
) -> dict[str, Any]:
    """The arguments of `Search`, from a file and from the code that it could not hold."""
    for name, function in functions.items():
        if header[f"has_{name}"] and function is None:
            raise ValueError(f"{path} was made with a function for its {name}; pass it as {name}=")
        if function is not None and not header[f"has_{name}"]:
            raise ValueError(f"{path} was made without a function for {name}; leave {name}= out")
    if (space := _space(path, header, arrays, space)) is not None:
        trees = {"space": space, "x0": space.in_python(arrays["x0"]) if "x0" in arrays else None}
    else:
        point = _point(path, header, arrays, like)
        layout = Layout.of(as_arrays("like", point))
        trees = {name: layout.unravel(arrays[name]) for name in (*_TREES, "x0") if name in arrays}
        for name in trees.keys() & {"lower", "x0"}:
            trees[name] = in_order(trees[name], order_of(point))
    with jax.default_device(checks.cpu()):
        key = jax.random.wrap_key_data(arrays["key"], impl=header["generator"])
    trees |= {"variant": _variant(path, header, variant), "key": key, "sigma": arrays.get("sigma")}
    return functions | trees | header["search"]


def check(
    path: object, header: dict[str, Any], provenance: Provenance, by_value: Callable[[], str | None]
) -> None:
    """Refuse a file that was made with another variant, space or code.

    `by_value` calls the search's constraints at stored points, and describes any change.
    """

    def refusal(why: str) -> str:
        subject, _, rest = why.partition(" ")
        is_named = subject in ("variant", "space")
        other = f"another {subject}: {rest}" if is_named else f"other code: {why}"
        return f"{path} was made with {other}"

    if code := header["identity"]:
        code["parts"].get("problem", {}).pop("f", None)  # only a stand-in
    verdict = provenance.compare({name: header[name] for name in ("variant", "space")}, code)
    if not verdict.difference and (difference := by_value()):
        verdict = Verdict(difference, can_vouch=code is not None)
    provenance.require(verdict, code, refusal)


def _bundled() -> dict[str, type[Variant]]:
    """The variants and the combinators of jaxpso itself, by their names."""
    kinds: Any = outlines.subclasses(Variant)
    return {kind.name: kind for kind in kinds if kind.__module__.startswith("jaxpso.")}


def _options(variant: Variant) -> dict[str, Any] | None:
    """The options that make this variant again, if JSON can hold them.

    The members of a recipe are pairs of a name and its options.
    """
    if _bundled().get(variant.name) is not type(variant) or names.of(variant) is None:
        return None
    values = {field.name: getattr(variant, field.name) for field in dataclasses.fields(variant)}
    options = {name: getattr(value, "__name__", value) for name, value in values.items()}
    if isinstance(variant, Recipe):
        options["members"] = [[member.name, _options(member)] for member in variant.members]
        if any(own is None for _, own in options["members"]):
            return None
    with contextlib.suppress(TypeError, ValueError):  # a bundled part that it has no name for
        _made(variant.name, options)
        return options
    return None


def _made(name: str, options: dict[str, Any]) -> Variant:
    """The bundled variant of that name, from what `_options` gave."""
    if "members" in options:
        options = options | {"members": [_made(*member) for member in options["members"]]}
    return _bundled()[name](**options)


def _variant(path: object, header: dict[str, Any], given: Variant | None) -> Variant:
    name = header["variant"]["name"]
    if given is None and header["options"] is None:
        raise ValueError(f"{path} was made with code of yours in {name}; pass that as variant=")
    return given or _made(name, header["options"])


def _point(path: object, header: dict[str, Any], arrays: Arrays, like: PyTree) -> PyTree:
    if like is None and header["point"] is None:
        raise ValueError(f"the points of {path} have containers of yours; pass one point as like=")
    if like is None:
        return outlines.rebuild(header["point"], arrays, {})
    layout = Layout.of(as_arrays("like", like))
    if list(map(list, layout.shapes)) != header["shapes"]:
        raise ValueError(f"like has {layout}, but a point of {path} has shapes {header['shapes']}")
    return like


def _dimensions(space: Space, arrays: Arrays) -> Any:
    """What makes this space again, if a file can hold that."""
    entries = [[type(each).__name__, descriptions.fields_of(each)] for each in space.dimensions]
    places = space.point(range(len(entries)))
    is_whole = outlines.is_literal([places, entries])
    return outlines.outline([places, entries], arrays) if is_whole else None


def _space(path: object, header: dict[str, Any], arrays: Arrays, given: PyTree) -> Space | None:
    if header["space"] is None:
        if given is not None:
            raise ValueError(f"{path} was made without a space; leave space= out")
        return None
    if given is None and header["dimensions"] is None:
        raise ValueError(f"the space of {path} holds objects of yours; pass it as space=")
    if given is None:
        places, entries = outlines.rebuild(header["dimensions"], arrays, {})
        dimensions = [_DIMENSIONS[kind](**fields) for kind, fields in entries]
        return migrations.earlier_space(Space.of(map_in_order(dimensions.__getitem__, places)))
    if len(Space.of(given).dimensions) != len(header["space"]):
        raise ValueError(f"{path} was made with another space, of {len(header['space'])} entries")
    space = Space.of(given)
    earlier = migrations.earlier_space(space)
    return earlier if descriptions.of_space(earlier) == header["space"] else space
