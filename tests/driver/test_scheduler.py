"""The scheduler takes values one at a time, in any order."""

import chex
import numpy as np
import pytest

import jaxpso
from jaxpso._core.job import Job
from jaxpso._evaluate.batch import Outcome
from jaxpso._evaluate.traced import trace_objective
from jaxpso.driver.plans.devices import OneDevice
from jaxpso.driver.plans.modes import make_plan
from jaxpso.driver.scheduler import Scheduler
from jaxpso.driver.watch import Watch
from jaxpso.results.stated import for_user
from jaxpso.store import unfinished
from jaxpso.store.trials import TrialLog, Trials
from tests.helpers import BOWL, bowl

PROBLEM = BOWL.replace(f=jaxpso.from_python(bowl))


@pytest.mark.parametrize("variant", [jaxpso.pso(n_particles=6), jaxpso.ncopso(n_particles=6)])
def test_values_in_a_random_order_give_the_result_of_run(variant):
    job = Job.of(variant, PROBLEM, 0, 60)
    plan = make_plan(job, trace_objective(PROBLEM), 2, OneDevice(in_python=True), None, True)
    scheduler = Scheduler(plan, Watch(None, None), 0, None, {}, TrialLog(PROBLEM))
    rng, told = np.random.default_rng(0), []
    while scheduler.advance():
        scheduler.ask()
        call = rng.choice(list(scheduler.block.calls.out))
        told.append(bowl(call.x))
        scheduler.tell(call, Outcome(np.array(told[-1:]), np.zeros(1)))
        assert scheduler.n_evals == len(told)
        assert scheduler.results()[0].fun == min(told)
        if len(told) % 7 == 0:  # all that it knows is in its arrays
            arrays = scheduler.arrays()
            saved = unfinished.to_runs(arrays, plan.shapes, job) if "status" in arrays else None
            trials = TrialLog(PROBLEM, Trials.from_arrays(arrays))
            scheduler = Scheduler(plan, scheduler.watch, 0, saved, arrays, trials)
    assert sorted(scheduler.trials.view().columns["f"][:, 0]) == sorted(told)
    found = for_user(*scheduler.results(), PROBLEM)
    chex.assert_trees_all_equal(found, jaxpso.run(variant, PROBLEM, 0, 2, max_evals=60))
