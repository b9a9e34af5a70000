"""The states of earlier revisions of `auto`, whose recipes were other ones or none.

A result keeps such a state whole. Runs that go on keep their ledgers, with their best points and
fronts, and a noisy run's recommended point. Their recipe begins anew at the best point, unless it
has only gained `adam` as its last member.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._core.evidence import Evidence
from jaxpso._core.job import Job
from jaxpso._core.score import Score
from jaxpso._core.swarm import Swarm
from jaxpso._core.variant import Variant
from jaxpso._util import checks
from jaxpso._util.files import Arrays
from jaxpso._util.trees import PyTree, pytree_dataclass
from jaxpso.methods import settled
from jaxpso.methods.annealing.search import DiscreteState
from jaxpso.recipes.audit import Audit
from jaxpso.recipes.auto import Auto
from jaxpso.recipes.multistart import MemeticState
from jaxpso.recipes.packed import PackedState
from jaxpso.recipes.root import RecipeState
from jaxpso.recipes.wide import LEAST_WIDTH
from jaxpso.store.migrations.links import with_compact_links

# The fields of `AutoState` up to revision 2.
_RENAMED = {"cloud": "distribution", "f_flight": "cma_best", "differing": "in_shade"}
# Each earlier state has one of these arrays, and no state of today has any.
_MARKS = {"state-phase_end", "state-turns-method", "state-lead_noise"}
# The ends of the names of an array that only `packed` has, and of one that only `adam` has.
_PACKED_MARK = "-last_rows"
_ADAM_MARK = "-first_epoch"
# The beginnings of the names of the arrays that mean the same in a recipe's state.
_KEPT = ("state-ledger-", "state-rng-", "state-stall", "state-audit-", "state-spread")


@pytree_dataclass
class EarlierAutoState(Swarm):
    """Any state of `auto` up to revision 9. The fields that its kind lacks are None."""

    # Up to D = 128.
    distribution: Any = None
    cma_best: Any = None
    idle: Any = None
    successes: Any = None
    in_shade: Any = None
    phase_start: Any = None
    phase_end: Any = None
    descent: Any = None
    multistart: Any = None
    # With noise.
    audit: Audit | None = None
    lead_noise: Any = None
    # Above D = 128.
    archive: Any = None
    n_archived: Any = None
    turns: Any = None
    sweep: Any = None
    strategy: Any = None
    strategy_best: Any = None
    extremes: Any = None
    extreme_scores: Any = None
    descent_best: Any = None
    descent_leads: Any = None
    # With several objectives.
    paid: Any = None
    spread: Any = None
    breeding: Any = None
    sweeps: Any = None
    descents: Any = None
    attempts: Any = None

    def answer(self) -> tuple[PyTree, Score]:
        return Swarm.answer(self) if self.audit is None else self.audit.answer(self.ledger)

    def has_settled(self, evidence: Evidence) -> Any:
        if self.audit is not None:
            return self.audit.has_settled(evidence)
        return settled.has_settled(evidence, has_descended=False)


# The classes that results name, and the one that now holds their fields.
EARLIER_STATES = dict.fromkeys(
    ["AutoState", "PortfolioState", "PairedState", "FrontState"], EarlierAutoState
)


def is_taken_up(stored: Swarm, like: Swarm, variant: Variant) -> bool:
    """Whether a result's state is of an earlier `auto`, and a recipe is to go on from it."""
    was_discrete = isinstance(stored, DiscreteState) and stored.x.shape[1] >= LEAST_WIDTH
    # A fit kept D + 1 rows, if that was more than its particles.
    was_fit = isinstance(getattr(stored, "tree", None), MemeticState)
    was_fit = was_fit and stored.x.shape[1] == stored.x.shape[2] + 1 > LEAST_WIDTH
    is_wide = _has_auto(variant) and isinstance(getattr(like, "tree", None), PackedState)
    is_earlier = isinstance(stored, EarlierAutoState) or (is_wide and (was_discrete or was_fit))
    return is_earlier and isinstance(like, RecipeState)


def of_outline(tree: dict[str, Any]) -> dict[str, Any]:
    """The outline of a stored result, with today's names for the fields of its state."""
    state = tree["fields"]["state"] or {}
    if _RENAMED.keys() <= state.get("fields", {}).keys():
        state["fields"] = {_RENAMED.get(name, name): node for name, node in state["fields"].items()}
    return tree


def of_runs(arrays: Arrays, like: Any, job: Job, names_of: Callable[[Any], list[str]]) -> Arrays:
    """The named arrays of stored runs, upgraded if they are of an earlier `auto`.

    Args:
        arrays: The stored arrays.
        like: The shapes of the runs that the job needs.
        job: The job that is to go on from them.
        names_of: The function that names the leaves of runs.
    """
    names = names_of(like)
    shapes = dict(zip(names, jax.tree.leaves(like), strict=True))
    if _has_auto(job.variant):
        arrays = _with_adam(arrays, shapes)
    if not _is_superseded(arrays, shapes, job.variant):
        return _with_later_fields(with_compact_links(arrays, shapes), shapes)
    stored = [_stored(arrays, name, shapes[name]) for name in names]
    runs = jax.tree.unflatten(jax.tree.structure(like), stored)
    begun = replace(runs, state=_begun_anew(runs.state, arrays, job))
    fresh = dict(zip(names, jax.tree.leaves(begun), strict=True))
    return {name: array for name, array in fresh.items() if array.size} | {
        name: array for name, array in arrays.items() if _is_kept(name)
    }


def _is_kept(name: str) -> bool:
    return not name.startswith("state-") or name.startswith(_KEPT)


def _is_superseded(arrays: Arrays, shapes: Mapping[str, Any], variant: Variant) -> bool:
    """Whether the runs are of an earlier `auto`, and a recipe can go on from their ledgers."""
    is_of_revision_10 = _has_auto(variant) and _lacks_members(arrays, shapes)
    if (_MARKS.isdisjoint(arrays) and not is_of_revision_10) or "state-stage" not in shapes:
        return False
    stored, wanted = (
        {name: array.shape[1:] for name, array in side.items() if name.startswith("state-ledger-")}
        for side in (arrays, shapes)
    )
    return stored == wanted


def _has_auto(variant: Variant) -> bool:
    """Whether a variant is `auto`, or holds it."""
    parts = jax.tree.leaves(variant, is_leaf=lambda node: isinstance(node, Auto))
    return any(isinstance(each, Auto) for each in parts)


def _lacks_members(arrays: Arrays, shapes: Mapping[str, Any]) -> bool:
    """Whether the stored recipe predates the `packed` or the `adam` that the job needs."""

    def has(names: Iterable[str], mark: str) -> bool:
        return any(name.endswith(mark) for name in names)

    # Only revision 11 has these.
    if any(has(arrays, mark) for mark in (_PACKED_MARK, _ADAM_MARK, "-gained_at")):
        return False
    if "state-audit-x" in arrays:  # a wide search under noise has lost its phase of L-SHADE
        return "state-tree-held_for" in arrays and "state-tree-swarm-is_local" in shapes
    had_autodiff = has(arrays, "-members-0-swarm-ledger-n_gradients")
    is_portfolio = has(arrays, "-record-rates")
    return has(shapes, _PACKED_MARK) or (has(shapes, _ADAM_MARK) and is_portfolio and had_autodiff)


def _with_adam(arrays: Arrays, shapes: Mapping[str, Any]) -> Arrays:
    """Revision 10 had no third member in `memetic`. A blank one serves, as each turn begins it."""
    added: Arrays = {}
    for name in shapes.keys() - arrays.keys():
        node = name.removesuffix("kinks_wait_until")
        if node != name and f"{node}confidence" in arrays:
            own = [each for each in shapes if each.startswith(f"{node}members-2-")]
            added |= {each: _stored(arrays, each, shapes[each]) for each in [name, *own]}
    return arrays | added


def _with_later_fields(arrays: Arrays, shapes: Mapping[str, Any]) -> Arrays:
    """The arrays with blanks for the fields that came later.

    Up to result format 5, a descent did not note where it had come to rest. Up to revision 10 of
    `auto`, `memetic` neither counted its descents nor noted their last gain.
    """
    of_memetic = "-gained_at", "-n_descents"
    later = [name for name in shapes if "-descent-rest-" in name or name.endswith(of_memetic)]
    missing = [name for name in later if name not in arrays]
    return arrays | {name: _stored(arrays, name, shapes[name]) for name in missing}


def _stored(arrays: Arrays, name: str, like: Any) -> np.ndarray:
    """A stored array that is kept. Any other is blank: the worst value for a score, or else 0."""
    if name in arrays and name.startswith(_KEPT):
        return arrays[name]
    blank = np.inf if name.endswith(("-f", "-violation", "-objectives")) else 0
    return np.full((len(arrays["status"]), *like.shape[1:]), blank, like.dtype)


def _begun_anew(state: Any, arrays: Arrays, job: Job) -> Any:
    """The states of the job's recipe at the best points of the stored ledgers."""
    problem = job.problem.view(objective=())  # to begin, a recipe evaluates nothing
    fx = Score(
        f=arrays["state-fx-f"],
        violation=arrays.get("state-fx-violation"),
        objectives=arrays.get("state-fx-objectives"),
    )
    x = arrays["state-x"]
    samples = Swarm(
        x=x, v=x, fx=fx, p=x, fp=fx, stall=state.stall, ledger=state.ledger, rng=state.rng
    )
    prepare = jax.jit(jax.vmap(lambda sample: job.variant.prepare(sample, problem)))
    with jax.default_device(checks.cpu()):
        return jax.device_get(prepare(samples))
