import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpso
from jaxpso import functions
from jaxpso.variants.alsqe import quasi_entropy
from tests import helpers
from tests.helpers import CENTRE, LOWER, UPPER, bowl, close, steps


def lifted(x, offset, scale):
    return scale * (bowl(x) - 1) + offset


def history(variant, offset=0.0, scale=1.0):
    problem = jaxpso.Problem(lifted, LOWER, UPPER, args=(offset, scale))
    return [after for _, _, after in steps(variant, 260, problem, 3000)]


def first_search(states):
    return next(t for t, state in enumerate(states) if state.n_searches)


def test_it_is_clpso_until_the_entropy_falls_and_then_searches_from_g():
    plain = history(jaxpso.clpso(n_particles=12))
    entropy = np.array([stats.entropy(np.sort(state.fp.f)[:4]) for state in plain])
    first = float(history(jaxpso.alsqe(n_particles=12))[0].first_diversity)
    threshold = (entropy[:200].min() / first + 1) / 2  # one that this run reaches
    hybrid = history(jaxpso.alsqe(n_particles=12, threshold=threshold))
    fired = np.argmax(entropy <= threshold * first)
    assert 0 < fired == first_search(hybrid)
    close([state.diversity for state in hybrid[:fired]], entropy[:fired])
    close(hybrid[fired].x, plain[fired].x)
    close(hybrid[fired].p[plain[fired].fp.f.argmin()], CENTRE)
    assert hybrid[fired].ledger.n_gradients > 0
    assert hybrid[-1].n_searches == 1  # g is the optimum, so it never changes again


def test_an_offset_silences_the_entropy_and_leaves_only_the_last_search():
    states = history(jaxpso.alsqe(n_particles=12, threshold=0.999), offset=1000.0)
    assert 2670 < states[first_search(states) - 1].n_evals <= 2700


def test_the_invariant_trigger_ignores_offset_and_scale():
    variant = jaxpso.alsqe(n_particles=12, invariant=True, spread_threshold=0.02)
    fired = {first_search(history(variant, *change)) for change in [(0.0, 1.0), (-1e3, 1e-3)]}
    assert len(fired) == 1
    assert 0 < fired.pop() < 200


@given(st.lists(st.floats(-1e300, 1e300), min_size=5, max_size=5))
def test_entropy_is_never_nan(values):
    assert 0 <= quasi_entropy(jnp.array(values), jnp.arange(5) < 4) <= np.log(4) + 1e-12


@pytest.mark.parametrize(
    ("name", "start_upper", "budget", "most"),
    [
        ("griewank", 200, 55_000, 1e-11),
        ("rastrigin", 2, 35_000, 1e-11),
        ("schwefel", 500, 20_000, 1e-9),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_table_2(name, start_upper, budget, most):
    problem = getattr(functions, name)(10).replace(start_upper=start_upper)
    assert helpers.median_error(jaxpso.alsqe(gradient="finite"), problem, 10, budget) < most


def test_rastrigin_plus_1000():
    rastrigin = functions.rastrigin(10)
    problem = rastrigin.replace(f=lambda x: rastrigin.f(x) + 1000, f_opt=1000, start_upper=2)
    assert helpers.median_error(jaxpso.alsqe(invariant=True), problem, 10, 35_000) < 1e-8
