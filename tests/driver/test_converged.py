"""`converged` and `success` are True at a minimum, and not short of one or at a lucky draw."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import from_python

CENTRE = np.array([0.3, -1.2, 2.0])
BOX = {"lower": -5, "upper": 5, "dim": 3}
PAIRS = [(-5, 5)] * 3


def shaped(x, kind, offset):
    """A bowl, a cone with kinks, or a slope into a corner. The least value is `offset`."""
    shapes = jnp.sum((x - CENTRE) ** 2), jnp.abs(x - CENTRE).max(), jnp.sum(x + 5)
    return jnp.stack(shapes)[kind] + offset


def bowl(x):
    return float(np.sum((x - CENTRE) ** 2))


@pytest.mark.parametrize("variant", ["auto", "pso", "cma_es"])
def test_a_run_has_converged_only_at_the_minimum(variant):
    for kind, offset in [(0, 0.0), (0, 1e7), (1, 0.0), (2, 0.0)]:
        for budget in (40, 120, 400, 12_000):
            args = np.int32(kind), offset
            result = jaxpso.run(variant, shaped, 0, 4, max_evals=budget, args=args, **BOX)
            assert (result.best_f[result.converged] - offset < 1e-3).all()
        assert result.converged.all()


def test_it_is_the_same_without_the_state_from_a_file_and_under_vmap(tmp_path):
    def solve(budget, **keywords):
        return jaxpso.run("pso", shaped, 0, 2, max_evals=budget, args=(0, 0.0), **BOX, **keywords)

    for budget, expected in ((80, False), (12_000, True)):
        for keep_state in (True, False):
            solve(budget, keep_state=keep_state).save(tmp_path / "result")
            assert jaxpso.Result.load(tmp_path / "result").converged.tolist() == [expected] * 2
    both = jax.vmap(solve)(jnp.array([80, 12_000]))
    inside = jax.jit(lambda result: result.converged)(both)
    assert both.converged.tolist() == inside.tolist() == [[False, False], [True, True]]
    assert "converged    2 of 2" in repr(both[1])


def test_a_spent_budget_is_a_success_only_at_a_minimum():
    for budget, is_success in ((30, False), (2000, True)):
        found = jaxpso.minimize(optimize.rosen, PAIRS, max_evals=budget, rng=0)
        assert found.success == (found.fun < 1e-6) == is_success
        assert ("before the search had converged" in found.message) != is_success


@pytest.mark.parametrize("x0", [None, [1, 1, 1]])
def test_huge_bounds_give_no_false_success(x0):
    found = jaxpso.minimize(bowl, [(-1e20, 1e20)] * 3, x0=x0, max_evals=2000, rng=0)
    assert not found.success and "Narrow them" in found.message


def with_noise(seen, penalty=None):
    random = np.random.default_rng(0)

    def f(x):
        is_penalised = penalty is not None and x[0] < 0
        seen.append(penalty if is_penalised else bowl(x) + 0.1 * random.normal())
        return seen[-1]

    return f


@pytest.mark.parametrize(("variant", "penalty"), [("auto", None), ("pso", None), ("pso", 1e12)])
def test_minimize_notices_noise_and_gives_a_fresh_value(variant, penalty):
    seen = []
    found = jaxpso.minimize(with_noise(seen, penalty), PAIRS, variant=variant, max_evals=800, rng=0)
    assert not found.success and "noisy=True" in found.message
    assert found.fun == seen[-1] > min(seen) and found.nfev == len(seen) == 800


def test_minimize_notices_noise_on_whole_numbers():
    found = jaxpso.minimize(with_noise([]), PAIRS, integrality=True, max_evals=800, rng=0)
    assert not found.success and "noisy=True" in found.message


def test_declared_noise_is_a_success_only_with_an_estimate():
    keywords = {"noisy": True, "max_evals": 3000, "rng": 0}
    found = jaxpso.minimize(with_noise([]), PAIRS, **keywords)
    assert found.success and abs(found.fun - bowl(found.x)) < 0.05
    lucky = jaxpso.minimize(with_noise([]), PAIRS, variant="pso", target=0, **keywords)
    assert not lucky.success and "luckiest" in lucky.message


def test_run_notices_noise_at_a_repeated_point():
    seen = []
    result = jaxpso.run("auto", from_python(with_noise(seen)), 0, 1, max_evals=800, **BOX)
    assert result.varies and not result.converged and result.fun == seen[-1] > min(seen)
    assert "noisy=True" in repr(result)
    assert jaxpso.run("auto", from_python(bowl), 0, 1, max_evals=800, **BOX).varies is None


class SharedState:
    """Of two threads, the one that has stored its point first gets the other's value."""

    def cost(self, x):
        self.parameters = x
        time.sleep(0.002 * (threading.current_thread() is not threading.main_thread()))
        return bowl(self.parameters)


def test_a_function_with_state_is_right_on_processes_and_no_false_success_on_threads():
    keywords = {"workers": 2, "max_evals": 200, "rng": 0}
    found = jaxpso.minimize(SharedState().cost, PAIRS, **keywords)
    assert found.success and found.fun == bowl(found.x) < 1e-10
    found = jaxpso.minimize(SharedState().cost, PAIRS, variant="pso", processes=False, **keywords)
    assert not found.success and found.fun == bowl(found.x)
