"""`run` outside any JAX transformation: a loop of ask, evaluate and tell over the scheduler."""

import contextlib
from typing import Any

from jaxpso._compile import background
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks, interrupts, progress, ticking
from jaxpso.driver import copies, resume
from jaxpso.driver.devices import choose_devices
from jaxpso.driver.modes import make_plan
from jaxpso.driver.scheduler import Scheduler
from jaxpso.driver.watch import Watch
from jaxpso.store.checkpoint import Checkpoint
from jaxpso.store.result import Result, Status, for_user

_SECONDS_BETWEEN_LOOKS = 0.25  # at whether a checkpoint is due, while a call lasts


def execute(
    job: Job,
    traces: Traces,
    n_runs: int,
    watch: Watch,
    mode: str | None,
    mesh: Any,
    folder: Any,
    earlier: Result | None,
) -> Result:
    """Run the job to its end, or until a stop of the host, Ctrl-C or an exception in Python."""
    devices = choose_devices(job, traces, n_runs, mesh)
    with contextlib.ExitStack() as stack:
        stack.callback(copies.release_workers, job.problem)
        if folder is not None:
            watch.checkpoint = stack.enter_context(Checkpoint(folder, job, n_runs, earlier, mesh))
        clock = progress.compiling if watch.shows_progress else contextlib.nullcontext
        with copies.checked(job.problem), clock():
            plan = make_plan(job, traces, n_runs, devices, mode, watch.needs_all_runs)
        arrays = {} if watch.checkpoint is None else watch.checkpoint.take_arrays()
        saved = resume.from_checkpoint(arrays, job, plan.shapes)
        if saved is None and earlier is not None:
            saved = resume.from_result(earlier, job, traces, plan.shapes)
        if watch.shows_progress:
            bar = progress.of_evaluations(n_runs * job.max_evals, background.is_busy)
            watch.bar = stack.enter_context(bar)
        interrupt = interrupts.Interrupt()
        if job.problem.in_python:
            interrupt = stack.enter_context(interrupts.deferred())
        results: list[Result] = []
        for first in range(0, n_runs, plan.group_size):
            scheduler = Scheduler(plan, watch, first, saved, arrays)
            if first + plan.group_size >= n_runs:
                saved, arrays = None, {}  # they are as large as the runs
            error = _drive(scheduler, interrupt)
            scheduler.save()
            results += scheduler.results()
            del scheduler  # with its runs, before the next ones are made
            if error is not None:
                break
    # Inside another call's objective, half a result must not pass for a value.
    if isinstance(error, KeyboardInterrupt) and results and not interrupts.is_deferred():
        message = "interrupted: the result holds the best points so far"
        checks.warn("; ".join([message, *map(str, error.args)]))
        error = None
    if error is None:
        return for_user(devices.join(results, n_runs), job.problem)
    if results:
        attach(error, for_user(devices.join(results, n_runs), job.problem))
    raise error


def _drive(scheduler: Scheduler, interrupt: interrupts.Interrupt) -> BaseException | None:
    """Returns the exception that has ended the runs, if one has and they are still whole."""
    in_python = scheduler.plan.job.problem.in_python
    # Whether Ctrl-C can kill a program of a call, whose outcome is then worthless.
    is_exposed = in_python and not scheduler.plan.evaluator.caller.is_detached

    # The compiler works while Python evaluates. Its threads are of no use if the first call fails.
    is_serial = in_python and scheduler.plan.evaluator.caller.is_serial

    def tell(*numbers: Any) -> None:
        nonlocal is_serial
        if not (is_exposed and interrupt.has_hit_programs()):
            scheduler.tell(*numbers)
        if is_serial:
            is_serial = False
            scheduler.plan.compile()

    def is_halted() -> bool:
        return interrupt.pressed or scheduler.is_stopped()

    saving: Any = contextlib.nullcontext()
    if in_python and scheduler.watch.checkpoint is not None:
        saving = ticking.every(_SECONDS_BETWEEN_LOOKS, scheduler.save_values)
    try:
        if not is_serial:
            scheduler.plan.compile()
        with saving:
            while (batch := scheduler.ask()) is not None:
                if interrupt.pressed:
                    raise KeyboardInterrupt
                scheduler.plan.evaluator.caller.evaluate(batch, tell, is_halted)
    except BaseException as error:
        if not scheduler.is_intact:
            raise
        scheduler.reason = Status.INTERRUPTED
        if is_exposed and isinstance(error, Exception) and interrupt.has_hit_programs():
            return KeyboardInterrupt(f"a call then raised {error!r}")
        return error
    return None


def attach(error: BaseException, result: Any) -> None:
    """Put the result so far on an exception, without hiding a `result` of its own."""
    known = vars(error)
    is_ours = "jaxpso_result" in known and known["jaxpso_result"] is getattr(error, "result", None)
    name = "result" if is_ours or not hasattr(error, "result") else "jaxpso_result"
    known.update({name: result, "jaxpso_result": result})
    note = f"The best point so far is in this exception's .{name}"
    if note not in getattr(error, "__notes__", ()):
        checks.add_note(error, note)
