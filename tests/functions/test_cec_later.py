"""CEC 2017 and 2022 beside minionpy, which equals their official code bit for bit."""

import jax
import minionpy
import numpy as np
import pytest

from jaxpso import functions
from jaxpso.functions.cec_later import SUITES

CASES = [(year, number) for year, suite in SUITES.items() for number in suite.recipes]


def assert_equal_to_the_oracle(year, number, dim):
    problem = getattr(functions, f"cec{year}")(number, dim)
    oracle = getattr(minionpy, f"CEC{year}Functions")(number, dim)
    random, shifts = np.random.default_rng(number), problem.args[0]
    near = problem.x_opt + random.normal(size=(4, dim)) * np.array([[0, 1e-3, 0.1, 1]]).T
    points = np.vstack([near, shifts + 0.5, random.uniform(-100, 100, (8, dim)), np.zeros(dim)])
    values = jax.jit(jax.vmap(problem))(points)
    np.testing.assert_allclose(values, oracle(points.tolist()), rtol=1e-9)
    assert values[0] == pytest.approx(problem.f_opt, abs=1e-9)


@pytest.mark.parametrize(("year", "number"), CASES)
def test_against_minionpy(year, number):
    dims = list(SUITES[year].budgets)
    assert_equal_to_the_oracle(year, number, dims[number % len(dims)])


def test_unsupported_requests(tmp_path):
    with pytest.raises(ValueError, match=r"only the dims \[10, 20\]; got 30"):
        functions.cec2022(1, 30)
    with pytest.raises(ValueError, match="from 1 to 30, got 31"):
        functions.cec2017(31, 10)
    with pytest.raises(FileNotFoundError, match=r"shift_data_1\.txt is missing.*CEC2017_DATA"):
        functions.cec2017(1, 10, data=tmp_path)
