"""A generation of one run, with its stops, and the loop that takes generations one by one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core.convergence import has_converged
from jaxpso._core.job import Job
from jaxpso._core.pace import Pace, PacedLedger
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._core.swarm import Swarm
from jaxpso._util.control import in_any_run
from jaxpso._util.trees import PyTree
from jaxpso.driver import history

# The bound on the loop: a run that evaluates nothing for this many generations is given up.
_MAX_IDLE = 10_000


def one_by_one(job: Job, generations: Array | None, run: Run, pace: Pace | None = None) -> Run:
    """Step one run of a batch, with a test for the end before each generation.

    It ends when all runs of the batch have stopped, or after so many `generations`.
    """

    def going(carry: tuple[Array, Run]) -> Array:
        done, run = carry
        return goes_on(run, done, generations)

    def count_and_step(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        done, run = carry
        return done + 1, without_best_x(step_one(job, with_best_x(job, run), pace))

    _, run = lax.while_loop(going, count_and_step, (jnp.int32(0), without_best_x(run)))
    return with_best_x(job, run)


def step_one(job: Job, run: Run, pace: Pace | None = None) -> Run:
    """One generation of one run, with its snapshots."""
    stepped, _ = next_generation(job, run, pace)
    return replace(stepped, history=history.after_generation(job, run, stepped))


def next_generation(job: Job, run: Run, pace: Pace | None) -> tuple[Run, Array | None]:
    """The run one generation later, with its history as it was.

    The second result says whether the run needed a rare step that `pace` has omitted. It is
    None where no step can have been omitted.
    """
    state, lacks_rare_step = _step(job, run.state, pace)
    _check_shapes(job, run.state, state)
    idle = jnp.where(state.n_evals > run.state.n_evals, 0, run.idle + 1)
    converged = None
    if job.tolerance is not None:
        converged = has_converged(job.tolerance, run.state, state, job.problem.box)
    return stop_if_due(job, replace(run, state=state, idle=idle), converged), lacks_rare_step


def stop_if_due(job: Job, run: Run, converged: Array | None = None) -> Run:
    """Give the run its status, and close its ledger, if it has met one of the job's stops."""
    state = run.state
    status = jnp.int32(Status.RUNNING)
    _, best = state.answer()
    for reason, due in (  # a later reason overrides an earlier one
        (Status.IDLE, run.idle >= _MAX_IDLE),
        (Status.PATIENCE, state.stall >= job.patience),
        (Status.CONVERGED, converged),
        (Status.BUDGET, state.n_evals >= state.ledger.max_evals),
        (Status.TARGET, (best.f <= job.target) & best.feasible),
    ):
        status = status if due is None else jnp.where(due, jnp.int32(reason), status)
    failed = (status != Status.RUNNING) & (best.f == jnp.inf)
    status = jnp.where(failed, jnp.int32(Status.NO_FINITE_VALUE), status)
    status = jnp.where(run.status == Status.RUNNING, status, run.status)
    ledger = state.ledger.gate(status == Status.RUNNING)
    return replace(run, state=replace(state, ledger=ledger), status=status)


def goes_on(run: Run, done: Array, generations: Array | None) -> Array:
    """Whether some run of the batch is running, and fewer than `generations` have been `done`."""
    is_running = in_any_run(run.status == Status.RUNNING)
    return is_running if generations is None else is_running & (done < generations)


def without_best_x(run: Run) -> Run:
    """The run as a loop carries it. best_x follows from g, and would cost a copy in every pass."""
    return _replace_best_x(run, None)


def with_best_x(job: Job, run: Run) -> Run:
    """The run with its best point decoded from g again, after a loop has carried it without."""
    return _replace_best_x(run, job.problem.decode(run.state.ledger.g))


def _step(job: Job, state: Swarm, pace: Pace | None) -> tuple[Swarm, Array | None]:
    if pace is None or not job.variant.traits.inner_loops:
        return job.variant.step(state, job.problem), None
    paced = replace(state, ledger=PacedLedger.of(state.ledger, pace))
    after = job.variant.step(paced, job.problem)
    return replace(after, ledger=after.ledger.without_pace()), after.ledger.lacks_rare_step


def _replace_best_x(run: Run, best_x: PyTree) -> Run:
    return replace(run, state=replace(run.state, ledger=replace(run.state.ledger, best_x=best_x)))


def _check_shapes(job: Job, before: Swarm, after: Swarm) -> None:
    old, new = (
        {jax.tree_util.keystr(path): (leaf.dtype.name, leaf.shape) for path, leaf in leaves}
        for leaves in map(jax.tree.leaves_with_path, (before, jax.tree.map(jnp.asarray, after)))
    )
    for name in old.keys() | new.keys():
        if old.get(name) != new.get(name):
            raise TypeError(
                f"a generation must keep the state's shapes and dtypes, but {job.variant.name} "
                f"turns state{name} from {old.get(name)} into {new.get(name)}"
            )
