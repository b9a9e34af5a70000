"""`run` outside any JAX transformation: a loop of ask, evaluate and tell over the scheduler."""

import contextlib
import math
from dataclasses import replace
from typing import Any

from jaxpso._compile import background
from jaxpso._core.job import Job
from jaxpso._core.status import Status
from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks, interrupts, progress
from jaxpso.driver import resume
from jaxpso.driver.asking import pools, varying
from jaxpso.driver.plans.devices import choose_devices
from jaxpso.driver.plans.modes import make_plan
from jaxpso.driver.scheduler import Scheduler
from jaxpso.driver.watch import Watch
from jaxpso.results.result import Result, trials_of, with_trials
from jaxpso.results.stated import for_user
from jaxpso.store import unfinished
from jaxpso.store.checkpoint import Checkpoint
from jaxpso.store.trials import TrialLog, Trials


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
        stack.callback(pools.release_workers, job.problem)
        if folder is not None:
            watch.checkpoint = stack.enter_context(Checkpoint(folder, job, n_runs, earlier, mesh))
        clock = progress.compiling if watch.shows_progress else contextlib.nullcontext
        pools.start_workers(job.problem)
        with clock():
            calls_back = watch.callback is not None
            plan = make_plan(job, traces, n_runs, devices, mode, watch.needs_all_runs, calls_back)
        arrays, events = ({}, []) if watch.checkpoint is None else watch.checkpoint.take()
        saved = unfinished.to_runs(arrays, plan.shapes, job) if "status" in arrays else None
        listed = Trials.from_arrays(arrays)
        if saved is None and earlier is not None:
            saved = resume.from_result(earlier, job, traces, plan.shapes)
            listed = trials_of(earlier)
        trials = TrialLog(job.problem, listed) if job.problem.in_python else None
        if trials is not None and _spends_its_budget(job, watch):
            trials.reserve(n_runs * job.max_evals - len(listed or ()))
        if watch.shows_progress:
            bar = progress.of_evaluations(n_runs * job.max_evals, background.is_busy)
            watch.bar = stack.enter_context(bar)
        interrupt = interrupts.Interrupt()
        if job.problem.in_python:
            interrupt = stack.enter_context(interrupts.deferred())
        results: list[Result] = []
        is_complete = True
        for first in range(0, n_runs, plan.group_size):
            scheduler = Scheduler(plan, watch, first, saved, arrays, trials, events)
            if first + plan.group_size >= n_runs:
                saved, arrays, events, listed = None, {}, [], None  # they are as large as the runs
            error = _drive(scheduler, interrupt)
            scheduler.save()
            results += scheduler.results()
            is_complete &= scheduler.reason == Status.RUNNING
            del scheduler  # with its runs, before the next ones are made
            if error is not None:
                break
        if error is not None and not results:
            raise error
        result = devices.join(results, n_runs)
        if trials is not None and error is None:
            try:
                result = varying.with_fresh_values(
                    result, job.problem, trials.view(), plan.evaluator, is_complete
                )
            except BaseException as failure:
                error = failure
    # Inside another call's objective, half a result must not pass for a value.
    if isinstance(error, KeyboardInterrupt) and not interrupts.is_deferred():
        message = "interrupted: the result holds the best points so far"
        checks.warn("; ".join([message, *map(str, error.args)]))
        error = None
    result = for_user(result, job.problem)
    result = with_trials(result, trials.view() if trials else None)
    if error is not None:
        attach(error, result)
        raise error
    plan.evaluator.caller.failures.warn()
    return result


def _spends_its_budget(job: Job, watch: Watch) -> bool:
    """Whether no stop can end the runs early, so that the number of their calls is known."""
    stops = job.tolerance, watch.callback, watch.max_seconds
    has_no_stop = all(each is None for each in stops) and math.isnan(job.target)
    return has_no_stop and job.patience == checks.MAX_COUNT and not job.problem.cache


def _drive(scheduler: Scheduler, interrupt: interrupts.Interrupt) -> BaseException | None:
    """Returns the exception that has ended the runs, if one has and they are still whole."""
    in_python = scheduler.trials is not None
    # Whether Ctrl-C can kill a program of a call, whose outcome is then worthless.
    is_exposed = in_python and not scheduler.plan.evaluator.caller.is_detached
    try:
        if in_python:
            _ask_and_tell(scheduler, interrupt, is_exposed)
        else:
            scheduler.plan.compile()
            scheduler.advance()
    except BaseException as error:
        if not scheduler.is_intact:
            raise
        scheduler.reason = Status.INTERRUPTED
        if is_exposed and isinstance(error, Exception) and interrupt.has_hit_programs():
            return KeyboardInterrupt(f"a call then raised {error!r}")
        return error
    return None


def _ask_and_tell(scheduler: Scheduler, interrupt: interrupts.Interrupt, is_exposed: bool) -> None:
    plan, caller = scheduler.plan, scheduler.plan.evaluator.caller
    assert scheduler.trials is not None
    caller.failures.has_seen_success |= scheduler.trials.has_success
    is_reserved = _spends_its_budget(plan.job, scheduler.watch)  # the room for its trials
    # The compiler works while Python evaluates. Its threads are of no use if the first call fails.
    waits_to_compile = caller.is_serial
    if not waits_to_compile:
        plan.compile()

    def ask(count: int | None) -> Batch | None:
        calls = []
        if count and not scheduler.block.is_waiting and background.is_busy():
            calls = scheduler.extra_points(count)  # as the next generation may still compile
        calls = calls or scheduler.ask(count, 1 if count else caller.n_workers())
        return replace(scheduler.block.batch_of(calls), labels=calls) if calls else None

    def tell(batch: Batch, row: int, outcome: Outcome) -> None:
        nonlocal waits_to_compile
        if not (is_exposed and interrupt.has_hit_programs()):
            scheduler.tell(batch.labels[row], outcome)
        if waits_to_compile and outcome.outputs is not None:
            waits_to_compile = False
            plan.compile()

    def is_halted() -> bool:
        return interrupt.pressed or scheduler.is_stopped()

    while True:
        scheduler.block.calls.recall()  # a pause, or an earlier process, may have left some
        if not scheduler.advance():
            break
        if interrupt.pressed:
            raise KeyboardInterrupt
        if not is_reserved:
            scheduler.trials.grow_ahead()
        if batch := ask(1 if caller.is_asynchronous else None):
            caller.evaluate(batch, tell, is_halted, ask if caller.is_asynchronous else None)
    scheduler.block.settle()
    if scheduler.reason == Status.RUNNING:
        caller.failures.require_success()


def attach(error: BaseException, result: Any) -> None:
    """Put the result so far on an exception, without hiding a `result` of its own."""
    known = vars(error)
    is_ours = "jaxpso_result" in known and known["jaxpso_result"] is getattr(error, "result", None)
    name = "result" if is_ours or not hasattr(error, "result") else "jaxpso_result"
    known.update({name: result, "jaxpso_result": result})
    note = f"The best point so far is in this exception's .{name}"
    if note not in getattr(error, "__notes__", ()):
        checks.add_note(error, note)
