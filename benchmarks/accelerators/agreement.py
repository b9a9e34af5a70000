"""The parts of the check that compare the device's answers with the CPU's plain mode.

Each part returns a line on what it found, or raises `Failure`.
"""

import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.accelerators import problems, solutions
from benchmarks.accelerators.processes import Failure, Launcher
from benchmarks.accelerators.solutions import BUDGET, Figures

VARIANTS = ("auto", "swpso", "alsqe", "rlpso", "ncopso", "acpso", "pso")  # the slowest first

# Devices round differently, and a search amplifies that until its runs part. So the early values
# must agree in the median run, and the last ones only as samples of one distribution.
_EARLY_SNAPSHOTS = 25
_EARLY_TOLERANCE = 1e-3
_LEAST_P_VALUE = 1e-4
_SOLVED = 1 + 1e-4  # lower values count as equal


class Expected(NamedTuple):
    """How far a figure may lie from the CPU's, and from its true value if that is known."""

    tolerance: float
    truth: Any = None


KINDS: dict[Callable[[str | None], Figures], dict[str, Expected]] = {
    solutions.front: {"hypervolume": Expected(0.02, truth=2 / 3)},
    solutions.discrete: {"value": Expected(1e-3, truth=0), "mask": Expected(0, problems.MASK)},
    solutions.constrained: {
        "value": Expected(1e-3, truth=1),
        "x": Expected(2e-2, truth=0.5),
        "violation": Expected(0, truth=0),
    },
    solutions.noisy: {"true value": Expected(0.05, truth=1), "estimate": Expected(0.05, truth=1)},
    solutions.fit: {
        "x": Expected(1e-2, truth=problems.DECAY),
        "logarithms of the errors": Expected(1e-2),
    },
    solutions.wide: {
        "value": Expected(1e-3, truth=1),
        "x": Expected(1e-2, truth=problems.CENTRE),
        "generations": Expected(1, truth=60),  # more would mean that rows had gone unused
    },
    solutions.wide_fit: {"x": Expected(1e-2, truth=problems.DECAY)},
    solutions.wide_front: {"hypervolume": Expected(0.02, truth=2 / 3)},
    solutions.gradient: {"slope": Expected(5e-3, truth=problems.CENTRE - 0.4 / 2)},
}


def require(holds: Any, fault: str) -> None:
    if not np.all(holds):
        raise Failure(fault)


def variant(name: str, launcher: Launcher) -> str:
    """A variant keeps the rules of a run, and takes the CPU's steps, in each precision."""
    on_device = launcher.call(solutions.variant_runs, name, None)
    on_cpu = launcher.as_reference().call(solutions.variant_runs, name, "plain")
    findings = []
    for precision, figures in on_device.items():
        try:
            check_rules(figures, precision)
            gap = compare_curves(figures["curves"], on_cpu[precision]["curves"])
        except Failure as failure:
            raise Failure(f"in {precision}, {failure}") from None
        findings.append(f"{gap:.0e} in {precision}")
    return f"early values differ by {' and '.join(findings)}"


def check_rules(figures: Figures, precision: str) -> None:
    """Raise unless runs on the bowl have kept the rules that hold on every device."""
    x = np.array(figures["x"])
    curves = np.array(figures["curves"])
    require(figures["dtype"] == precision, f"the values are in {figures['dtype']}")
    require(np.equal(figures["evaluations"], BUDGET), "a run did not spend its budget exactly")
    require((x >= -3) & (x <= 4), "a best point lies outside the box")
    is_true = np.isclose(
        curves[:, -1], problems.bowl(x), rtol=100 * np.finfo(precision).eps, atol=0
    )
    require(is_true, "a best value is not the objective's value at the best point")
    require(np.diff(curves) <= 0, "a best value got worse")
    require(curves == figures["repeated curves"], "the same call gave other numbers")


def compare_curves(on_device: Any, on_cpu: Any) -> float:
    """Raise unless the runs' histories agree. Returns the relative gap of their early values."""
    on_device = np.array(on_device)
    on_cpu = np.array(on_cpu)
    gaps = np.abs(on_device / on_cpu - 1)[:, :_EARLY_SNAPSHOTS]
    gap = np.median(gaps, axis=0).max()
    require(gap <= _EARLY_TOLERANCE, f"early values differ from the CPU's by {gap:.1e}")
    ends = [np.maximum(curves[:, -1], _SOLVED) for curves in (on_device, on_cpu)]
    p_value = stats.ranksums(*ends).pvalue
    require(p_value >= _LEAST_P_VALUE, f"last values differ from the CPU's, with p = {p_value:.0e}")
    return float(gap)


def kind_of_problem(solve: Callable[[str | None], Figures], launcher: Launcher) -> str:
    """A problem of one kind gets the CPU's answer, and the true one."""
    on_device = launcher.call(solve, None)
    on_cpu = launcher.as_reference().call(solve, "plain")
    findings = []
    for name, (tolerance, truth) in KINDS[solve].items():
        found = np.array(on_device[name])
        gap = np.abs(found - on_cpu[name]).max()
        require(gap <= tolerance, f"{name}: {found}, but {on_cpu[name]} on the CPU")
        if truth is not None:
            require(np.abs(found - truth) <= tolerance, f"{name}: {found}, but should be {truth}")
        findings.append(f"{name} by {gap:.0e}")
    return f"it differs in {', '.join(findings)}"


def disk_cache(launcher: Launcher) -> str:
    """A second process finds the programs on disk, and they give the same bits."""
    with tempfile.TemporaryDirectory() as folder:
        caching = launcher.with_settings(JAXPSO_CACHE=folder)
        first = caching.call(solutions.cached_run)
        second = caching.call(solutions.cached_run)
    require(first["compiled"] > 0, "no compilation was seen even in the first process")
    require(second["compiled"] == 0, f"the second process compiled {second['compiled']} programs")
    require(first["curves"] == second["curves"], "the stored programs gave other numbers")
    return f"the second process loaded all {first['compiled']} programs"


def checkpoint(launcher: Launcher) -> str:
    """Runs that are stopped, and resumed by another process, end as the CPU's unbroken ones."""
    stop_at = BUDGET // 10  # among the early snapshots, so that those cover both processes
    with tempfile.TemporaryDirectory() as folder:
        launcher.call(solutions.stored_run, folder, stop_at, None)
        resumed = launcher.call(solutions.stored_run, folder, None, None)
    with tempfile.TemporaryDirectory() as folder:
        unbroken = launcher.as_reference().call(solutions.stored_run, folder, None, "plain")
    require(resumed["first seen"] > stop_at, "the second process began afresh")
    require(np.equal(resumed["evaluations"], BUDGET), "a run did not spend its budget exactly")
    gap = compare_curves(resumed["curves"], unbroken["curves"])
    return f"the resumed runs' early values differ by {gap:.0e}"


def python_objective(launcher: Launcher) -> str:
    """A Python objective leaves the card's memory to itself."""
    found = launcher.call(solutions.python_objectives)
    require(found["bytes"] == 0, f"the device held {found['bytes']:,} bytes")
    require(np.allclose(found["fitted"], problems.DECAY), f"the fit gave {found['fitted']}")
    return "a search and a fit put nothing on the default device"


PARTS: dict[str, Callable[[Launcher], str]] = {
    **{name: functools.partial(variant, name) for name in VARIANTS},
    **{solve.__name__: functools.partial(kind_of_problem, solve) for solve in KINDS},
    "disk-cache": disk_cache,
    "checkpoint": checkpoint,
    "python": python_objective,
}
