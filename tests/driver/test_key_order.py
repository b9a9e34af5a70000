"""Dicts keep the order in which the user wrote them, although JAX sorts their keys."""

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Problem, Real, Result, Search, from_python
from jaxpso._util.order import in_order, order_of

NAMES = ["width", "depth", "angle"]
BOXES = {
    "space": {"space": {name: Real(0, 10) for name in NAMES}},
    "bounds": {"lower": dict.fromkeys(NAMES, 0), "upper": dict.fromkeys(sorted(NAMES), 10)},
    "upper": {"lower": 0, "upper": dict.fromkeys(NAMES, 10)},
}
TREES = st.recursive(
    st.integers(),
    lambda trees: st.lists(trees, max_size=3) | st.dictionaries(st.text("abc"), trees, max_size=3),
)


def model(width, depth, angle):
    return (width - 1) ** 2 + (depth - 2) ** 2 + (angle - 8) ** 2


def by_position(point):
    return model(*point.values())


@given(TREES)
def test_an_order_undoes_the_sorting(tree):
    assert repr(in_order(jax.tree.map(int, tree), order_of(tree))) == repr(tree)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])
def test_functions_and_results(wrap, box, tmp_path):
    problem = jax.tree.map(lambda leaf: leaf, Problem(wrap(by_position), **BOXES[box]))
    problem = problem.replace(constraints=wrap(lambda point: next(iter(point.values())) - 3))
    seen = []
    result = jaxpso.run("pso", problem, 0, 1, max_evals=2000, callback=seen.append)
    assert model(**result.x) < 0.1 and problem({"angle": 8, "depth": 2, "width": 1}) == 0
    result.save(tmp_path / "result")
    for each in (result, seen[0], jax.device_get(result), Result.load(tmp_path / "result")):
        assert list(each.x) == list(each.best_x) == NAMES


def test_a_result_leaves_jit_in_order_and_args_keep_theirs():
    def solve(weight):
        def f(point, centre):
            return weight * sum((a - b) ** 2 for a, b in zip(point.values(), centre.values()))  # noqa: B905

        centre = {"w": 1.0, "d": 2.0, "z": 8.0}
        return jaxpso.run("pso", f, 0, 1, max_evals=2000, args=centre, **BOXES["bounds"])

    x = jax.jit(solve)(1.0).x
    assert list(x) == NAMES and model(**x) < 0.1


@pytest.mark.parametrize("box", BOXES)
def test_a_search_also_after_a_load(box, tmp_path):
    search = Search("pso", 0, **BOXES[box])
    search.tell(map(by_position, search.ask()))
    search.save(tmp_path / "search")
    loaded = Search.load(tmp_path / "search")
    assert repr(loaded.ask()) == repr(search.ask())
    assert list(loaded.ask()[0]) == list(loaded.result().x) == NAMES


def test_a_checkpoint_of_another_order_is_used_only_if_the_values_are_the_same(tmp_path):
    def solve(f, names):
        box = {"lower": dict.fromkeys(names, 0), "upper": 10, "max_evals": 80}
        return jaxpso.run("pso", from_python(f), 0, 1, checkpoint=tmp_path / f.__name__, **box)

    def by_name(point):
        return model(**point)

    assert solve(by_name, sorted(NAMES)).x == solve(by_name, NAMES).x
    solve(by_position, sorted(NAMES))
    with pytest.raises(ValueError, match="f at its best point was"):
        solve(by_position, NAMES)


def test_a_dict_of_a_class_that_jax_does_not_know_is_passed_as_it_is():
    class Bunch(dict):
        pass

    data = Bunch(scale=2, centre=0.5)

    def f(x, given):
        assert given is data
        return float(x.sum())

    box = {"lower": 0, "upper": 1, "dim": 2, "max_evals": 40}
    assert jaxpso.run("pso", from_python(f), 0, 1, args=(data,), **box).n_evals == 40
