"""The plain mode needs none of JAX's internals, and serves where the others cannot."""

import re
import subprocess
import sys
import warnings

import chex
import jax
import numpy as np
import pytest

import jaxpso
from jaxpso._compile import internals, program
from jaxpso._util.sources import PACKAGE
from tests.helpers import BOWL, LOWER, UPPER, bowl, close, compilations


def test_one_module_uses_jaxs_internals():
    inside = re.compile(
        r"(from|import|\") ?jax(\.| import )(extend|interpreters|experimental|_src)"
    )
    users = [path.name for path in PACKAGE.rglob("*.py") if inside.search(path.read_text("utf-8"))]
    assert users == ["internals.py"]


NEWER = "jax.__version_info__ = (1, 0, 0)"
SAME_NAMES = "from jaxpso._compile import fingerprint as f; f.of = lambda _: f.combine(0)"


@pytest.mark.parametrize(
    ("change", "n_warnings"),
    [
        (NEWER, 0),
        (f"{NEWER}; {SAME_NAMES}", 1),
        ("import jax.interpreters.batching as b; del b.fancy_primitive_batchers", 1),
    ],
    ids=["newer", "newer and broken", "changed"],
)
def test_a_jax_that_is_not_known_works_and_a_fallback_is_reported_once(
    change, n_warnings, tmp_path
):
    script = f"""
import warnings, jax
{change}
import jaxpso
sphere, pso = jaxpso.functions.sphere(2), jaxpso.pso()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert jaxpso.run(pso, sphere, 0, 2, max_evals=4000).fun < 1e-3
    assert jaxpso.minimize(lambda x: x @ x, [(-1, 1)], variant=pso, max_evals=400).fun < 1e-3
    assert pso.step(pso.init(0, sphere), sphere).n_evals == 80
assert ["plain mode" in str(each.message) for each in caught] == [True] * {n_warnings}, caught
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_a_program_that_our_compiler_cannot_handle(monkeypatch):
    expected = jaxpso.run("pso", BOWL, 0, 2, max_evals=200)
    monkeypatch.setattr(internals, "_has_warned", False)
    monkeypatch.setattr(program.Program, "__init__", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="plain mode.*ZeroDivisionError"):
        found = jaxpso.run("pso", BOWL, 0, 2, max_evals=200)
    close(found.history.best_f, expected.history.best_f)
    with warnings.catch_warnings(action="error"):
        jaxpso.run("pso", BOWL, 0, 2, max_evals=200)


def test_it_keeps_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", str(tmp_path))
    for _ in range(2):
        with compilations() as compiled:
            jaxpso.run("pso", BOWL, 0, 2, max_evals=200, execution="plain")
        assert compiled
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("variant", ["pso", jaxpso.alsqe(n_particles=4, search_evals=30)])
def test_python_gets_the_same_points_as_in_the_usual_mode(variant):
    def solve(execution):
        seen = []
        f = jaxpso.from_python(lambda x: seen.append(x) or bowl(x))
        problem = BOWL.replace(f=f, constraints=lambda x: x[0])
        result = jaxpso.run(variant, problem, 0, 2, max_evals=100, execution=execution)
        return np.array(seen), result.best_f, result.n_evals

    chex.assert_trees_all_close(solve("plain"), solve(None), rtol=1e-5, atol=1e-6)


def test_a_search_that_is_saved_at_every_turn(tmp_path):
    search = jaxpso.Search("pso", 0, lower=LOWER, upper=UPPER, max_evals=120, execution="plain")
    while not search.done:
        search.tell(bowl(search.ask()))
        search.save(tmp_path / "search")
        search = jaxpso.Search.load(tmp_path / "search", execution="plain")
    close(search.result().best_x, jaxpso.run("pso", BOWL, 0, 1, max_evals=120).best_x)


def test_it_can_be_differentiated():
    def least(t):
        problem = BOWL.replace(f=lambda x: t * bowl(x))
        return jaxpso.run("pso", problem, 0, 1, max_evals=8000, execution="plain").fun

    np.testing.assert_allclose(jax.grad(least)(2.0), 1, rtol=1e-6)


def test_modes_that_cannot_serve_are_refused():
    with pytest.raises(ValueError, match="unknown execution 'plan'; did you mean 'plain'"):
        jaxpso.run("pso", BOWL, 0, execution="plan")
    with pytest.raises(ValueError, match="needs JAX code"):
        jaxpso.run("pso", BOWL.replace(f=jaxpso.from_python(bowl)), 0, execution="fused")
    with pytest.raises(ValueError, match="needs the host"):
        jax.jit(lambda: jaxpso.run("pso", BOWL, 0, execution="apart").fun)()


def test_a_run_inside_an_objective_needs_no_fallback(monkeypatch):
    """The inner maximum is at d = x, so the outer function is |x - 1|^2 + |x|^2."""
    box = {"lower": -2, "upper": 2, "dim": 2}

    def worst(x):
        def f(d):
            return ((x - 1) ** 2 + 2 * x * d - d**2).sum()

        return jaxpso.run("sqp", f, 0, 1, max_evals=40, maximize=True, **box).fun

    monkeypatch.setattr(internals, "_has_warned", False)
    with warnings.catch_warnings(action="error"):
        result = jaxpso.run("auto", worst, 0, 1, max_evals=40, **box)
    assert result.n_gradients > 0
    np.testing.assert_allclose([*result.x, result.fun], [0.5, 0.5, 1], atol=1e-6)
