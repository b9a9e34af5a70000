"""Masks, orders, unordered choices and whole numbers on a log scale, as entries of a space."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Binary, Choice, Integer, Permutation, Problem, Real
from jaxpso._core.space import Space


def problem_of(space):
    return Problem(lambda point: 0.0, space=space)


@given(st.sampled_from([1, 2, 7, 300]), st.integers(0, 99), st.sampled_from([0, 3]))
def test_keys_are_sorted_into_an_order_and_ties_go_to_the_lower_item(n, seed, digits):
    problem = problem_of([Real(0, 1), Permutation(n), Binary(2)])
    x = problem.search_box(np).at(np.random.default_rng(seed).random((4, n + 3))).round(digits)
    wanted = [sorted(range(n), key=row[1 : n + 1].__getitem__) for row in x]
    assert (problem.rounded(x, np) == problem.rounded(jnp.asarray(x))).all()
    assert problem.space.in_python(problem.rounded(x, np))[1].tolist() == wanted
    assert problem.space.in_jax(problem.rounded(jnp.asarray(x)))[1].tolist() == wanted


@given(st.integers(1, 10**14))
def test_a_whole_number_on_a_log_scale_is_held_exactly(number):
    problem = problem_of(Integer(1, 10**14, log=True))
    x = problem.space.coordinates("x", number)[0]
    assert problem.rounded(x, np) == x == problem.rounded(jnp.asarray(x))
    assert problem.space.in_python(x) == number == problem.space.in_jax(jnp.asarray(x))


def test_each_doubling_gets_an_equal_share():
    problem = problem_of(Integer(3, 4096, log=True))
    x = problem.search_box(np).at(np.linspace(0, 1, 10_000)[:, None])
    numbers = problem.space.in_python(problem.rounded(x, np))
    counts = collections.Counter(np.log2(numbers).astype(int))
    assert (numbers.min(), numbers.max()) == (3, 4096)
    np.testing.assert_allclose([counts[k] for k in range(5, 12)], 10_000 / 10.75, rtol=0.02)


def test_each_form_of_points_gives_the_same_coordinates():
    space = Space.of({"mask": Binary(2), "order": Permutation(3), "x": Real(0, 1)})
    points = [{"mask": [True, False], "order": (2, 0, 1), "x": 0.5}]
    points.append({"mask": np.array([0, 1]), "order": jnp.arange(3), "x": 0.25})
    rows = [[1, 0, 1, 2, 0, 0.5], [0, 1, 0, 1, 2, 0.25]]
    assert space.coordinates("x0", points).tolist() == rows
    assert space.coordinates("x0", space.in_python(rows)).tolist() == rows
    assert jax.jit(lambda p: space.coordinates("x0", p))(points[1]).tolist() == rows[1:]
    alone = Space.of(Permutation(3))
    assert alone.coordinates("x0", [2, 0, 1]).tolist() == [[1, 2, 0]]
    assert alone.coordinates("x0", np.array([[2, 0, 1]] * 3)).tolist() == [[1, 2, 0]] * 3


@pytest.mark.parametrize(
    ("entry", "value", "message"),
    [
        (Binary(3), [0, 1], "x0 must be 3 bits"),
        (Binary(3), [0, 1, 2], "x0 must be 3 bits"),
        (Binary(3), ["0", "1", "1"], "x0 must be 3 bits"),
        (Binary(3), True, r"a value for each entry of Binary\(n=3\)"),
        (Permutation(3), [1, 2, 3], "x0 must be the numbers 0 to 2 in some order"),
        (Permutation(3), [0, 1, 1], "x0 must be the numbers 0 to 2 in some order"),
        (Integer(1, 9, log=True), 2.5, "x0"),
    ],
)
def test_a_wrong_value_is_refused(entry, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Space.of(entry).coordinates("x0", value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Binary(0), "n of Binary"),
        (lambda: Permutation(["a", "b"]), "n of Permutation"),
        (lambda: Integer(0, 9, log=True), "log scale"),
        (lambda: Choice([1, 2], ordered="no"), "ordered"),
        (lambda: jaxpso.minimize(sum, [Binary(3)]), r"use run\(space"),
    ],
)
def test_a_wrong_entry_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_the_kinds_differ_and_plain_spaces_have_no_encoding():
    entries = [Binary(2), Permutation(2), Integer(1, 2), Integer(1, 2, log=True), Choice([1, 2])]
    entries.append(Choice([1, 2], ordered=False))
    assert all(a != b and repr(a) != repr(b) for a, b in itertools.combinations(entries, 2))
    assert problem_of([Real(0, 1), Integer(1, 2), Choice([1, 2])]).encoding is None
