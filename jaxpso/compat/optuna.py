"""`OptunaSampler`: a `Search` behind an Optuna study."""

import math
import secrets
import threading
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxpso._compile import internals
from jaxpso._core.dimensions import Choice, Dimension, Integer, Real
from jaxpso._core.status import Status
from jaxpso._util import checks
from jaxpso.driver.search import Search
from jaxpso.variants import resolve

if TYPE_CHECKING:
    import optuna
else:
    optuna = checks.import_extra("optuna", "optuna")


class OptunaSampler(optuna.samplers.BaseSampler):
    """Lets an Optuna study use a variant.

        study = optuna.create_study(sampler=jaxpso.OptunaSampler())

    It searches the parameters that all complete trials share, and draws the others at random. It
    learns from every finished trial of the study, whoever has sampled it. Failed and pruned trials
    count as worse than all others.

    Args:
        variant: As in `run`. If it waits for its generation and, unlike `auto`, has no extra
            points to give, a trial is drawn at random.
        seed: A whole number. None takes a new one.
        max_evals: The number of trials that it plans for. It doubles whenever it is reached.
    """

    def __init__(
        self, variant: Any = "auto", seed: int | None = None, *, max_evals: int = 200
    ) -> None:
        self._variant = resolve(variant)
        self._seed = secrets.randbits(31) if seed is None else checks.whole("seed", seed, 0)
        self._max_evals = checks.whole("max_evals", max_evals)
        self._random = optuna.samplers.RandomSampler(self._seed)
        self._lock = threading.Lock()
        self._searches: dict[str, _StudySearch] = {}

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return vars(self) | {"_lock": None}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        """Optuna calls this for each of its threads."""
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        """The parameters that all complete trials have, with the same range."""
        shared = optuna.search_space.intersection_search_space(study.get_trials(deepcopy=False))
        return {name: each for name, each in shared.items() if not each.single()}

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        """Tell the search of the trials that have finished, and ask it for a point."""
        if not search_space:
            return {}
        with self._lock:
            trials = [each for each in study.get_trials(deepcopy=False) if each.state.is_finished()]
            names = sorted({name for each in trials for name in getattr(each, "constraints", ())})
            task = _Task(search_space, study.directions, names)
            search = self._searches.get(study.study_name)
            if search is None or search.task != task or not search.knows_only(trials):
                # Processes that share a seed still differ in their trials' numbers.
                seed = (self._seed + trial.number * 1_000_003) % 2**31
                search = _StudySearch(task, self._variant, seed, self._max_evals)
                self._searches[study.study_name] = search
            search.tell(trials)
            return search.ask(trial.number)

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        """A random value for a parameter that is outside the relative search space."""
        return self._random.sample_independent(study, trial, param_name, param_distribution)


class _Task(NamedTuple):
    distributions: dict[str, Any]
    directions: list[Any]
    constraints: list[str]


class _StudySearch:
    def __init__(self, task: _Task, variant: Any, seed: int, max_evals: int) -> None:
        self.task = task
        self._out: dict[int, dict[str, Any]] = {}  # the points, by their trials' numbers
        self._told: dict[int, Any] = {}  # when each trial began
        self._n_asked = 0
        self._budget = max(max_evals, variant.least_evals(len(task.distributions)))
        maximize = [each == optuna.study.StudyDirection.MAXIMIZE for each in task.directions]
        with internals.enable_x64(True):
            self._search = Search(
                variant,
                seed,
                max_evals=self._budget,
                space={name: _dimension(each) for name, each in task.distributions.items()},
                n_objectives=len(maximize),
                maximize=maximize if len(maximize) > 1 else maximize[0],
            )

    def knows_only(self, trials: list[Any]) -> bool:
        """False for a new study under an old name."""
        began = {each.number: each.datetime_start for each in trials}
        return self._told.items() <= began.items()

    def ask(self, number: int) -> dict[str, Any]:
        search = self._search
        is_spent = search.done and search.result().status[0] in (
            Status.BUDGET,
            Status.NO_FINITE_VALUE,
        )
        if is_spent or self._n_asked >= self._budget:
            self._budget *= 2
            search.extend(self._budget)
        if search.done or not (points := search.ask(1)):
            return {}
        self._n_asked += 1
        self._out[number] = points[0]
        return self._params(points[0])

    def tell(self, trials: list[Any]) -> None:
        """An enqueued trial may have other parameters than those that were asked."""
        told: list[tuple[dict[str, Any], Any]] = []
        for trial in [each for each in trials if each.number not in self._told]:
            self._told[trial.number] = trial.datetime_start
            is_complete = trial.state == optuna.trial.TrialState.COMPLETE
            outcome, point = trial if is_complete else None, self._point(trial)
            if (asked := self._out.pop(trial.number, None)) is not None:
                is_own = point is not None and point == self._point_of(self._params(asked))
                told.append((asked, outcome if is_own else None))
                point = None if is_own else point
            if point is not None:
                told.append((point, outcome))
        if not told:
            return
        task, failed = self.task, [math.nan] * len(self.task.directions)
        values = [failed if trial is None else trial.values for _, trial in told]
        given = [getattr(trial, "constraints", {}) for _, trial in told]
        rows = [[each.get(name, 0.0) for name in task.constraints] for each in given]
        self._search.tell(
            values if len(failed) > 1 else [row[0] for row in values],
            points=[point for point, _ in told],
            constraints=rows if task.constraints else None,
        )

    def _params(self, point: dict[str, Any]) -> dict[str, Any]:
        return {name: _param(each, point[name]) for name, each in self.task.distributions.items()}

    def _point(self, trial: Any) -> dict[str, Any] | None:
        """None if it has ended before it had all parameters, or has some outside their ranges."""
        if not all(trial.distributions.get(k) == d for k, d in self.task.distributions.items()):
            return None
        return self._point_of(trial.params)

    def _point_of(self, params: dict[str, Any]) -> dict[str, Any] | None:
        point = {k: _value(each, params[k]) for k, each in self.task.distributions.items()}
        return None if None in point.values() else point


def _has_steps(distribution: Any) -> bool:
    return distribution.step is not None and not distribution.log


def _dimension(distribution: Any) -> Dimension:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return Choice(range(len(distribution.choices)), ordered=False)
    low, high = distribution.low, distribution.high
    if _has_steps(distribution):
        return Integer(0, round((high - low) / distribution.step))
    return (Real if distribution.step is None else Integer)(low, high, distribution.log)


def _param(distribution: Any, value: Any) -> Any:
    """Optuna's for a value of `_dimension`."""
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return distribution.choices[value]
    if _has_steps(distribution):
        return min(distribution.low + value * distribution.step, distribution.high)
    return value


def _value(distribution: Any, param: Any) -> Any:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return int(distribution.to_internal_repr(param))
    if not distribution.low <= param <= distribution.high:
        return None
    return (
        round((param - distribution.low) / distribution.step) if _has_steps(distribution) else param
    )
