import jax
import numpy as np
import pytest

import jaxpso
from jaxpso._core.ledger import Ledger
from jaxpso._core.random import Rng

LINE = jaxpso.Problem(lambda x: x[0], 0, 10, 1)


def ledger(budget):
    return Ledger.open(LINE, Rng.from_key(jax.random.key(0)), np.array([9.0]), budget)


@pytest.mark.parametrize("padding", [0, 200])
def test_only_wanted_points_inside_the_box_and_the_budget_count(padding):
    x = np.array([5.0, -1.0, 1.0, np.nan, 4.0, 2.0] + [0.0] * padding)[:, None]
    after, score = ledger(2).evaluate(LINE, x, where=np.arange(len(x)) != 2)
    assert score.f.tolist() == [5, np.inf, np.inf, np.inf, 4] + [np.inf] * (1 + padding)
    assert (after.n_evals, after.n_outside, after.fg.f, after.g[0]) == (2, 2, 4, 4)


def test_a_closed_ledger_evaluates_nothing():
    after, score = ledger(5).gate(False).evaluate_one(LINE, np.array([1.0]))
    assert (after.n_evals, score.f, after.g[0]) == (0, np.inf, 9)
