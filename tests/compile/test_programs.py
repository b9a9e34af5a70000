"""Fingerprints, and programs that pause."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpso._compile.graph import trace
from jaxpso._compile.program import Program
from jaxpso._compile.routines import answered
from jaxpso._compile.segments import pause
from jaxpso._util.kernels import materialize

X = np.array([0.5, 1.0, 2.0])


def functions():
    table = np.arange(3000.0)
    changed = np.where(table == 1500, 0, table)  # NumPy's repr of the two is the same

    def hidden(data):
        return lambda x: lax.map(jax.jit(lambda y: y * data), x)

    return [
        lambda x: x + 0.1,
        lambda x: x + np.nextafter(0.1, 1),
        lambda x: x - x[::-1],
        lambda x: x[::-1] - x,
        lambda x: x * 0.0,
        lambda x: x * -0.0,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x.astype(jnp.float32),
        lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lambda x: lax.cond(x[0] > 0, jnp.cos, jnp.sin, x),
        lambda x: lax.fori_loop(0, 2, lambda _, y: y * y, x),
        lambda x: lax.fori_loop(0, 3, lambda _, y: y * y, x),
        lambda x: x.at[jnp.argmax(x)].add(1),
        lambda x: x.at[jnp.argmax(x)].multiply(1),
        lambda x: jnp.linalg.solve(jnp.diag(x), jax.nn.relu(x)),
        lambda x: jax.random.normal(jax.random.key(1), (3,)),
        lambda x: jax.random.normal(jax.random.key(2), (3,)),
        lambda x: jnp.einsum("i,j", x, jnp.sort(x), precision="highest"),
        lambda x: lax.reduce(x, 1.0, lambda a, b: a * b + 1, (0,)),
        hidden(table),
        hidden(changed),
    ]


def test_fingerprints_are_equal_just_for_the_same_computation():
    first, second = ([trace(f, X).graph.fingerprint for f in functions()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)
    assert [found.objects for found in first] == [()] * len(first)


def test_callbacks_are_known_by_identity():
    def calling(callback):
        return trace(lambda x: jax.pure_callback(callback, x, x), X).graph.fingerprint

    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


def in_branches(g, x):
    return lax.switch(x.argmax(), [g, lambda y: y * 2, lambda y: g(g(y) + 1)], x)


def in_a_while(g, x):
    return lax.while_loop(lambda y: g(y / 9).sum() < 2, lambda y: y + 2 + g(y), x)


def in_a_count(g, x):
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + x[0], g(c[1])), (0.0, x))


def in_a_scan(g, x):
    return lax.scan(lambda c, a: (g(c * a + x), g(c).sum()), x, jnp.arange(4.0), reverse=True)


def in_calls(g, x):
    return jax.jit(lambda y: jax.checkpoint(g)(y * X))(x), x, 1.5


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("function", [in_branches, in_a_while, in_a_count, in_a_scan, in_calls])
def test_a_paused_program_computes_what_the_whole_one_does(function, batched):
    def using(g):
        return jax.vmap(lambda x: function(g, x)) if batched else lambda x: function(g, x)

    rows = np.array(list(itertools.permutations(X)))
    for x in [rows] if batched else rows:
        program = Program(using(lambda y: pause(("sine",), [y], [y])[0]), x)
        found = answered(program.start([x]), lambda asked: [np.sin(asked.arrays[0])])
        for actual, expected in zip(found, jax.tree.leaves(using(jnp.sin)(x)), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_a_tiny_loop_may_hold_a_fence():
    def doubled(x):
        return lax.while_loop(lambda y: y < 10, lambda y: materialize(2 * y) + 1, x)

    assert Program(doubled, X[1])([X[1]]) == [15]
