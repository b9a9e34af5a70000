"""`OptunaSampler` in real studies."""

import math
import pickle
import time

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

import jaxpso

optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(trial):
    x = np.array([trial.suggest_float(name, -5, 5) for name in "xyz"])
    return float(np.sum((x - 1) ** 2) + (x.sum() - 3) ** 2)


def study_of(*options, **keywords):
    return optuna.create_study(sampler=jaxpso.OptunaSampler(*options, seed=0), **keywords)


def test_parallel_trials_that_fail_and_are_pruned(tmp_path):
    def objective(trial):
        if trial.number % 17 == 5:
            raise OSError("before any parameter")
        value = bowl(trial)
        time.sleep(0.005 * np.random.default_rng().lognormal())
        if trial.params["x"] < -2:
            raise OSError("diverged")
        trial.report(-1.0, 0)  # which must not count as a value
        if trial.params["y"] > 2 or trial.number % 23 == 7:
            raise optuna.TrialPruned
        return value

    file = optuna.storages.journal.JournalFileBackend(str(tmp_path / "log"))
    study = study_of(storage=optuna.storages.JournalStorage(file))
    study.optimize(objective, 150, n_jobs=4, catch=OSError)
    states = {trial.state for trial in study.trials}
    assert states == {TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED}
    assert study.best_value < 0.3  # it depends on timing; random search gets about 2


def test_every_kind_of_parameter_and_maximising():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-5, 1, log=True)
        cost = (math.log10(rate) + 3) ** 2 + (trial.suggest_int("depth", 1, 13, step=3) - 7) ** 2
        cost += math.log(trial.suggest_int("width", 1, 1000, log=True) / 30) ** 2
        cost += abs(trial.suggest_float("drop", 0, 0.6, step=0.1) - 0.3)
        if trial.suggest_categorical("kind", ["a", None, 2.5]) is not None:
            cost += 1 + trial.suggest_float("only then", 0, 1)
        return -cost * trial.suggest_int("fixed", 1, 1)

    study = study_of(direction="maximize")
    study.optimize(objective, 200)
    assert study.best_value > -0.2 and study.best_params["kind"] is None


@pytest.mark.parametrize("variant", ["auto", jaxpso.pso(n_particles=8)])
def test_it_goes_beyond_its_plan_and_survives_a_pickle(variant):
    sampler = jaxpso.OptunaSampler(variant, 0, max_evals=20)
    study = optuna.create_study(sampler=sampler)
    study.optimize(bowl, 50)
    twin = pickle.loads(pickle.dumps(study))
    for each in (study, twin):
        each.optimize(bowl, 150)
    assert [each.params for each in study.trials] == [each.params for each in twin.trials]
    assert study.best_value < 0.1


def test_it_learns_from_the_trials_of_another_sampler():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.enqueue_trial(dict.fromkeys("xyz", 1.001))
    study.optimize(bowl, 30)
    study.sampler = jaxpso.OptunaSampler(seed=0)
    study.optimize(bowl, 25)
    assert study.best_value < 1e-9


def test_a_partly_enqueued_trial_is_told_at_its_own_point():
    study = study_of()
    study.optimize(bowl, 3)
    study.enqueue_trial({"x": 4.0})
    study.optimize(bowl, 8)
    (search,) = study.sampler._searches.values()
    told = search._search.result().trials
    assert np.isnan(told["f"]).sum() == 1
    assert told["f"][told["x"] == 4].tolist() == [study.trials[3].value]


def test_two_objectives():
    def objective(trial):
        x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
        return x**2 + y**2, -((x - 1) ** 2) - y**2

    study = study_of(directions=["minimize", "maximize"])
    study.optimize(objective, 120)
    assert len(best := study.best_trials) > 10
    assert np.median([abs(trial.params["y"]) for trial in best]) < 0.1


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it needs Optuna 5")
def test_constraints():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("x", trial.params["x"])
        return value

    study = study_of()
    study.optimize(objective, 100)
    feasible = [trial.value for trial in study.trials if trial.params["x"] <= 0]
    assert min(feasible) == pytest.approx(4 / 3, abs=1e-3)


def test_one_sampler_serves_a_new_study_of_the_same_name():
    sampler = jaxpso.OptunaSampler(seed=0)
    for shift in (0, 5):
        study = optuna.create_study(study_name="same", sampler=sampler)
        study.optimize(lambda trial, shift=shift: bowl(trial) + shift, 50)
        assert study.best_value - shift < 1e-6
