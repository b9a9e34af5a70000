"""`jaxpso run`: one cell of a table."""

import ast
import json
import math
import sys
import time
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxpso
from jaxpso._util import checks, indicators
from jaxpso.functions.catalog import CATALOG, by_name, own_dim, transformed
from jaxpso.functions.fronts import known_front
from jaxpso.variants import REGISTRY


def run_command(
    variant: Annotated[str, typer.Argument(help="A variant from 'jaxpso list'.")],
    function: Annotated[str, typer.Argument(help="A test function from 'jaxpso list'.")],
    dim: Annotated[
        int | None, typer.Option(help="The number of coordinates: 30, or a design's own.")
    ] = None,
    runs: Annotated[int, typer.Option(help="The number of independent runs.")] = 30,
    max_evals: Annotated[float, typer.Option(help="Evaluations per run.", metavar="N")] = 100_000,
    seed: Annotated[int, typer.Option(help="The key of the runs, shift and rotation.")] = 0,
    shifted: Annotated[bool, typer.Option("--shifted", help="Move the optimum.")] = False,
    rotated: Annotated[bool, typer.Option("--rotated", help="Rotate the function.")] = False,
    option: Annotated[
        list[str] | None,
        typer.Option("--option", "-o", metavar="NAME=VALUE", help="An option of the variant."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Run a variant on a test function, and print statistics of the error or hypervolume gap."""
    name = checks.one_of("variant", variant, REGISTRY)
    configured = REGISTRY[name](**dict(map(_parse_option, option or [])))
    runs, budget = checks.whole("--runs", runs), checks.whole("--max-evals", max_evals)
    seed = checks.whole("--seed", seed, least=0, most=2**32 - 1)
    if dim is None:
        dim = own_dim(checks.one_of("function", function, CATALOG)) or 30
    problem = transformed(by_name(function, checks.whole("--dim", dim)), seed, shifted, rotated)

    started = time.perf_counter()
    keywords: dict[str, Any] = {"keep_state": False, "progress": sys.stderr.isatty()}
    result = jaxpso.run(configured, problem, seed, runs, max_evals=budget, **keywords)
    errors = np.asarray(result.best_f) - (problem.f_opt or 0.0)
    measure: dict[str, Any] = {}
    if problem.n_objectives > 1:
        known = known_front(problem)
        errors = indicators.compared([each.f for each in result.fronts], known)["gap"]
        measure["measure"] = (
            f"hypervolume gap to {'all runs together' if known is None else 'the true front'}"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        report: dict[str, Any] = {"variant": name, "function": function.lower(), "dim": dim}
        report |= {"runs": runs, "seed": seed, "shifted": shifted, "rotated": rotated} | measure
        report |= {
            "mean": float(errors.mean()),
            "std": float(errors.std(ddof=1)) if runs > 1 else math.nan,
            "median": float(np.median(errors)),
            "best": float(errors.min()),
            "n_evals": int(result.n_evals.max()),
            "seconds": time.perf_counter() - started,
            "device": jax.devices()[0].device_kind,
            "errors": errors.tolist(),
        }
    print(json.dumps(jax.tree.map(_finite_or_none, report)) if as_json else _as_text(report))
    if (result.status == jaxpso.Status.INTERRUPTED).any():
        raise typer.Exit(130)


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = (piece.strip() for piece in text.partition("="))
    if not equals:
        raise ValueError(f"--option takes NAME=VALUE, such as n_particles=60; got {text!r}")
    name = name.lower().replace("-", "_")
    try:
        return name, ast.literal_eval(value.capitalize())  # so that false and none will do
    except (ValueError, SyntaxError):
        return name, value


def _finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_text(report: dict[str, Any]) -> str:
    function = " ".join([*(k for k in ("shifted", "rotated") if report[k]), report["function"]])
    rows = {name: f"{report[name]:.4g}" for name in ("mean", "std", "median", "best")}
    rows["evaluations"] = f"{report['n_evals']:,} per run"
    rows["time"] = f"{report['seconds']:.2f} s, compilation included"
    rows["device"] = report["device"]
    title = "{variant} on {0}, D = {dim}, runs = {runs}: ".format(function, **report)
    title += report.get("measure", "error")
    return "\n".join([title, *(f"  {name:12}{value}" for name, value in rows.items())])
