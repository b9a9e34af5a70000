"""One call that ends a pass and begins the next, and segments that several programs share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpso._compile import background, cache, segments
from jaxpso._compile.program import Program
from jaxpso._compile.routines import Segment, answered
from tests.helpers import calls_of, compilations

START = {"kept": np.ones(2), "last": np.zeros(2), "number": np.zeros(()), "total": np.zeros(2)}


def asked(x):
    return segments.pause(("test",), [x], [x])[0]


def squares(question):
    return [np.asarray(question.arrays[0]) ** 2]


def one_pass(rate, state):
    """Of its state, one array stays, and the others change before, at and after the pause."""
    number = state["number"] + 1
    proposal = jnp.sin(state["total"] + rate * number) + state["kept"] - state["last"] / 4
    reply = asked(proposal)
    return state | {"last": reply, "number": number, "total": state["total"] + reply * proposal}


def by_hand(n_passes, rate=0.3):
    last = np.zeros(2)
    total = np.zeros(2)
    for number in range(1, n_passes + 1):
        proposal = np.sin(total + rate * number) + 1 - last / 4
        last = proposal**2
        total = total + proposal**3
    return [np.ones(2), last, n_passes, total]


def repeat(program, n_passes, keeps_head_start=True):
    arrays = jax.tree.leaves(START)
    for _ in range(n_passes):
        arrays = arrays if keeps_head_start else arrays[: len(START)]
        arrays = answered(program.start([np.float64(0.3), *arrays]), squares)
    return arrays[: len(START)]


def test_a_pass_takes_one_call_and_gives_the_bits_of_a_fresh_start():
    program = Program(one_pass, np.float64(0.3), START, is_repeated=True)
    with calls_of(Segment.__call__) as calls:
        found = repeat(program, 5)
    assert len(calls) == 1 + 5
    fresh = repeat(program, 5, keeps_head_start=False)
    for ours, afresh, expected in zip(found, fresh, by_hand(5), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-12)
        np.testing.assert_array_equal(ours, afresh)


@pytest.mark.parametrize("place", ["before", "after"])
def test_an_effect_happens_once_in_each_pass(place):
    seen = []

    def watched(rate, state):
        if place == "before":
            jax.debug.callback(seen.append, state["number"] + 1)
        state = one_pass(rate, state)
        if place == "after":
            jax.debug.callback(seen.append, state["number"])
        return state

    jax.block_until_ready(repeat(Program(watched, np.float64(0.3), START, is_repeated=True), 3))
    jax.effects_barrier()
    assert seen == [1, 2, 3]


def test_a_callback_is_not_given_blank_values():
    def checked(reply):
        assert (reply > 0).all()
        return reply

    def with_callback(rate, state):
        reply = asked(state["kept"] * rate)
        return state | {"last": jax.pure_callback(checked, reply, reply)}

    found = repeat(Program(with_callback, np.float64(0.3), START, is_repeated=True), 2)
    np.testing.assert_allclose(found[1], 0.3**2)


def test_a_loop_that_blank_values_would_never_end_is_not_given_them():
    def doubling(rate, state):
        reply = asked(state["kept"] * rate)
        total = lax.while_loop(lambda x: x[0] < 1, lambda x: 2 * x, reply)
        return state | {"total": total}

    found = repeat(Program(doubling, np.float64(0.3), START, is_repeated=True), 2)
    np.testing.assert_allclose(found[-1], 16 * 0.3**2)


def test_a_shared_function_is_compiled_once_for_all_programs(monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", "off")
    cache.clear()
    weighted = segments.shared(lambda x: jnp.cumsum(x * np.array([2.0, 3.0])))
    x = np.array([1.0, 2.0])
    background.finish()
    with compilations() as compiled:
        first = Program(lambda x: -weighted(asked(x)), x, shares_segments=True)
        second = Program(lambda x: weighted(asked(x)) + 1, x, shares_segments=True)
        found = [answered(program.start([x]), squares)[0] for program in (first, second)]
    assert len(compiled) == 3
    np.testing.assert_array_equal(found, [[-2, -14], [3, 15]])
