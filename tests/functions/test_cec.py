import importlib.util
import shutil

import jax
import numpy as np
import pytest

from jaxpso import functions
from jaxpso._compile.internals import enable_x64
from jaxpso.functions import _cec_data
from jaxpso.functions.cec import DIMS


@pytest.mark.parametrize("number", sorted({*range(1, 29)} - {5, 21}))
def test_against_pygmo(number):
    pygmo = pytest.importorskip("pygmo")
    dim = DIMS[number % len(DIMS)]
    problem, reference = functions.cec2013(number, dim), pygmo.problem(pygmo.cec2013(number, dim))
    random = np.random.default_rng(number)
    near = problem.x_opt + random.normal(size=(5, dim)) * np.array([[0, 1e-3, 0.1, 0.5, 1]]).T
    # Far from its optimum, F8 depends on the last bits of the matrix products.
    points = near if number == 8 else np.concatenate([near, random.uniform(-100, 100, (8, dim))])
    values = jax.jit(jax.vmap(problem))(points)
    tolerance = 1e-8 if number in (7, 28) else 1e-10
    np.testing.assert_allclose(values, [reference.fitness(x)[0] for x in points], rtol=tolerance)
    assert values[0] == pytest.approx(problem.f_opt, abs=1e-9)


# pygmo uses the report's exponents in these two. The values are the official code's, at x = 0.
@pytest.mark.parametrize(
    ("number", "dim", "value"),
    [
        (5, 10, 40434.08125354802),
        (5, 30, 103058.24108613674),
        (21, 10, 1689.8570200417998),
        (21, 30, 3474.4049742377438),
    ],
)
def test_against_the_official_code(number, dim, value):
    problem = functions.cec2013(number, dim)
    values = jax.jit(jax.vmap(problem))(np.array([np.zeros(dim), problem.x_opt]))
    np.testing.assert_allclose(values, [value, problem.f_opt], rtol=1e-11)


def test_a_rotation_of_many_points_is_one_matrix_product():
    problem = functions.cec2013(6, 10)
    program = jax.jit(lambda x: jax.vmap(problem)(x)).lower(np.zeros((40, 10))).as_text()
    (product,) = [line for line in program.splitlines() if "dot_general" in line]
    assert "(tensor<40x10xf64>, tensor<10x10xf64>)" in product


def test_data_from_a_named_folder(tmp_path, monkeypatch):
    expected = functions.cec2013(2, 2)
    for name in ("shift_data.txt", "M_D2.txt"):
        shutil.copy(_cec_data.folder_of(2013) / name, tmp_path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(FileNotFoundError, match=r'pip install "\.\[cec\]"'):
        functions.cec2013(2, 2)
    np.testing.assert_equal(functions.cec2013(2, 2, data=tmp_path).args, expected.args)
    monkeypatch.setenv("JAXPSO_CEC2013_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"M_D5\.txt is missing"):
        functions.cec2013(2, 5)
    (tmp_path / "M_D2.txt").write_text("1 2 3")
    with pytest.raises(ValueError, match="has 3 numbers, but the official one has 40"):
        functions.cec2013(2, 2)


def test_unsupported_requests():
    with pytest.raises(ValueError, match=r"only for dim 2, 5, 10.*got 7"):
        functions.cec2013(1, 7)
    with pytest.raises(ValueError, match="from 1 to 28, got 29"):
        functions.cec2013(29, 10)
    with enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        functions.cec2013(1, 10)


def test_far_from_its_optimum_f8_has_the_official_spread_of_values():
    pygmo = pytest.importorskip("pygmo")
    problem, reference = functions.cec2013(8, 30), pygmo.problem(pygmo.cec2013(8, 30))
    corners = np.random.default_rng(0).choice([-100.0, 100.0], (2000, 30))
    expected = [reference.fitness(x)[0] for x in corners]
    values, shares = jax.jit(jax.vmap(problem))(corners), [0.01, 0.5, 0.99]
    np.testing.assert_allclose(
        np.quantile(values, shares), np.quantile(expected, shares), atol=0.06
    )
