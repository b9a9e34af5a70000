import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpso
from jaxpso._compile.graph import equations
from jaxpso._compile.transposed import by_columns
from jaxpso._util.kernels import lookup_by_column, materialize

RNG = np.random.default_rng(0)
X, SQUARE = RNG.normal(size=(6, 4)), RNG.normal(size=(6, 6))
INDEX = RNG.integers(6, size=(6, 4))

FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > x[0], jnp.cos(x) * X, x[:, :1] ** 2),
    "sums": lambda x: (x.sum(0), x.max(1), x.prod(), x.argmin(0), (x > 0).all(1)),
    "slices": lambda x: (x[:, 1:] - x[:, :-1], x[1:4, ::2], x[2], x[:, 3]),
    "joins": lambda x: (jnp.concatenate([x[:, :2], x], 1), jnp.concatenate([x, x[:1]], 0)),
    "products": lambda x: (SQUARE @ x, x @ x.T, jnp.linalg.solve(SQUARE, x)),
    "shapes": lambda x: (x.ravel(), x.reshape(4, 6), x.T.reshape(6, 4), x[:, None] * x),
    "rows": lambda x: (x[INDEX[:, 0]], x.at[2].set(1.0), jnp.sort(x, 0), jnp.cumsum(x, 1)),
    "numbers": lambda x: (x[:, 0][INDEX], x.ravel()[INDEX], lookup_by_column(x, INDEX)),
    "along": lambda x: jnp.take_along_axis(x, INDEX % 4, axis=1),
    "branch": lambda x: lax.cond(x[0, 1] > 0, lambda: x + X, lambda: x * x[::-1]),
    "loop": lambda x: lax.while_loop(lambda y: y.sum() < 50, lambda y: y + x * x, x),
    "loop for each row": jax.vmap(lambda row: lax.while_loop(lambda y: y[0] < 3, jnp.exp, row)),
    "scan": lambda x: lax.scan(lambda total, row: (total + row, total), x[0], x),
    "rules": lambda x: (jax.nn.relu(x), jax.grad(lambda y: jax.nn.softmax(y)[1, 2])(x)),
    "fence": lambda x: materialize((x + 1, x[:, 0], SQUARE * x[0, 0])),
    "keys": lambda x: x + jax.vmap(jax.random.normal)(jax.random.split(jax.random.key(0), 4)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_storage_changes_no_result(name):
    function, batch = FUNCTIONS[name], np.stack([X, -X])
    expected = jax.vmap(function)(batch)
    for chosen in (lambda shape: shape[0] == 6 and shape[1] <= 4, lambda shape: True):
        found = jax.jit(jax.vmap(lambda x, chosen=chosen: by_columns(function, chosen, x)))(batch)
        chex.assert_trees_all_close(found, expected, rtol=1e-11, atol=1e-13)


def test_a_loop_turns_its_arrays_only_at_its_ends():
    def function(x):
        return lax.while_loop(lambda y: y.sum() < 50, lambda y: materialize(jnp.abs(y) + x * x), x)

    jaxpr = jax.make_jaxpr(lambda x: by_columns(function, lambda shape: True, x))(X).jaxpr
    assert [each.primitive.name for each in equations(jaxpr)].count("transpose") == 2
    assert [each.primitive.name for each in jaxpr.eqns] == ["transpose", "while", "transpose"]


@pytest.mark.parametrize("name", ["pso", "clpso", "swpso"])
def test_a_run_is_the_same_either_way(name):
    def solve(execution):
        return jaxpso.run(
            name, jaxpso.functions.rosenbrock(5), 0, 2, max_evals=600, execution=execution
        )

    turned = solve("fused")
    chex.assert_trees_all_close(turned, solve("plain"), rtol=1e-9)
