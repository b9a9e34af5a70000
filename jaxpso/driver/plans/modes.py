"""Choosing the mode of a job, and making its plan."""

from typing import Any

from jaxpso._compile import internals
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks, garbage
from jaxpso._util.trees import thaw
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.devices import DeviceMesh, OneDevice
from jaxpso.driver.plans.lockstep import LockstepPlan
from jaxpso.driver.plans.plan import BlocksTooLarge, Plan


def checked_mode(execution: Any, in_python: bool) -> str | None:
    mode = None if execution is None else checks.one_of("execution", execution, placement.MODES)
    if mode == "fused" and in_python:
        raise ValueError('execution="fused" needs JAX code, which it compiles; leave it out')
    return mode


def sizes_of(job: Job, traces: Traces, n_runs: int, calls_back: bool = False) -> placement.Sizes:
    """What placement needs to know of a job. `calls_back` says that `run` has a callback."""
    problem = job.problem
    _, particles = job.variant.workload(problem)
    return placement.Sizes(
        runs=n_runs,
        particles=particles,
        dim=problem.dim,
        max_evals=job.max_evals,
        work=traces.work,
        is_transcendental=traces.is_transcendental,
        in_python=problem.in_python,
        is_cached=problem.cache,
        constrained=problem.constrained,
        has_callback=traces.has_callback,
        is_fit=problem.residuals,
        jacobian=traces.n_residuals * problem.dim,
        front=problem.front_size * (problem.n_objectives > 1),
        largest_array=traces.largest_array,
        has_open_loop="while" in traces.primitives,
        is_watched=calls_back or thaw(job.record) is not None,
    )


def make_plan(
    job: Job,
    traces: Traces,
    n_runs: int,
    devices: OneDevice,
    mode: str | None,
    at_once: bool,
    calls_back: bool = False,
) -> Plan:
    """In the given mode, or else in the one that suits the job; and plain if all else fails.

    `at_once` keeps all runs in memory together, and `calls_back` says that `run` has a callback.
    """
    traits, _ = job.variant.workload(job.problem)
    sizes = sizes_of(job, traces, n_runs, calls_back)
    if mode == "apart" and isinstance(devices, DeviceMesh):
        raise ValueError('execution="apart" uses one device; set jax.default_device, or omit it')
    hardware = devices.hardware()
    mode = mode or placement.choose_mode(traits, sizes, hardware)

    def build(plain: bool) -> Plan:
        chosen = "plain" if plain else mode
        placed = placement.place(chosen, traits, sizes, hardware)
        kind = LockstepPlan if placed.by_stage else Plan
        own = traces._replace(plain=plain)
        while True:  # only the compiler knows what gradients and Jacobians will need
            try:
                return kind(job, own, n_runs, devices, chosen, placed, at_once)
            except BlocksTooLarge as error:
                smaller = placement.shrunk(placed, error.share, sizes, hardware)
                if smaller is None:
                    raise
                placed = smaller

    with garbage.left_uncollected():
        return internals.with_fallback(build, mode == "plain" or traces.plain)
