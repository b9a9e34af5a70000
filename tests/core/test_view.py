"""A variant gets a description of the problem, which it may still use as a Problem."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.parts import Variant
from tests.helpers import BOWL, CENTRE, bowl, close


def test_a_bundled_variants_view_holds_nothing_of_the_users():
    def view(problem):
        return jax.tree.structure(problem.view("outside", is_bare=True))

    other = BOWL.replace(f=lambda x, data: x @ data, args=np.ones(4), f_opt=3.0)
    assert view(BOWL) == view(other)


@pytest.mark.parametrize("execution", ["apart", "fused", "plain"])
def test_a_variant_may_call_and_differentiate_its_problem(execution):
    class Descent(Variant):
        def generation(self, swarm, problem):
            (rate,) = problem.args
            narrower = problem.replace(upper=problem.upper - 2)
            x = swarm.x - rate * jax.vmap(jax.grad(problem))(swarm.x)
            return swarm.visit(problem, narrower.box.clip(x))

    problem = BOWL.replace(f=lambda x, rate: bowl(x), args=0.01)
    keywords = {"max_evals": 6, "record": "positions", "n_records": 2, "execution": execution}
    result = jaxpso.run(Descent(n_particles=3), problem, 0, 1, **keywords)
    before, after = np.asarray(result.history.recorded[0])
    gradient = 2 * (before - CENTRE) + 2 * (before - CENTRE).sum(axis=1, keepdims=True)
    close(after, np.clip(before - 0.01 * gradient, problem.lower, problem.upper - 2))
