"""Choosing the mode of a job, and making its plan."""

from typing import Any

from jaxpso._compile import internals
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks
from jaxpso.driver import placement
from jaxpso.driver.devices import DeviceMesh, OneDevice
from jaxpso.driver.lockstep import LockstepPlan
from jaxpso.driver.plan import Plan


def checked_mode(execution: Any, in_python: bool) -> str | None:
    mode = None if execution is None else checks.one_of("execution", execution, placement.MODES)
    if mode == "fused" and in_python:
        raise ValueError('execution="fused" needs JAX code, which it compiles; leave it out')
    return mode


def make_plan(
    job: Job, traces: Traces, n_runs: int, devices: OneDevice, mode: str | None, at_once: bool
) -> Plan:
    """In the given mode, or else in the one that suits the job; and plain if all else fails."""
    dim, (traits, particles) = job.problem.dim, job.variant.workload(job.problem)
    sizes = placement.Sizes(
        runs=n_runs,
        particles=particles,
        dim=dim,
        max_evals=job.max_evals,
        work=traces.work,
        is_transcendental=traces.is_transcendental,
        in_python=job.problem.in_python,
        constrained=job.problem.constrained,
        has_callback=traces.has_callback,
        is_fit=job.problem.residuals,
        jacobian=traces.n_residuals * dim,
        front=job.problem.front_size * (job.problem.n_objectives > 1),
    )
    if mode == "apart" and isinstance(devices, DeviceMesh):
        raise ValueError('execution="apart" uses one device; set jax.default_device, or omit it')
    hardware = devices.hardware()
    mode = mode or placement.choose_mode(traits, sizes, hardware)

    def build(plain: bool) -> Plan:
        chosen = "plain" if plain else mode
        placed = placement.place(chosen, traits, sizes, hardware)
        kind = LockstepPlan if placed.by_stage else Plan
        return kind(job, traces._replace(plain=plain), n_runs, devices, chosen, placed, at_once)

    return internals.with_fallback(build, mode == "plain" or traces.plain)
