"""What an accelerator would be asked to compute."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso

A = np.arange(9.0).reshape(3, 3)


def problem(t, constraints=None, precision=None):
    def f(x):
        return jnp.sum((jnp.matmul(A, x, precision=precision) - t) ** 2)

    return jaxpso.Problem(f, -1, 1, 3, constraints=constraints)


def precisions(function):
    text = jax.jit(function).trace(1.0).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    return {re.search(r"precision = \[(\w+)|$", line)[1] or "DEFAULT" for line in products}


def solve(variant, task):
    return jaxpso.run(variant, task, 0, 2, max_evals=200).best_x.sum()


def stepped(t):
    variant, task = jaxpso.ncopso(), problem(t)
    return variant.step(variant.init(0, task), task).best_f


@pytest.mark.parametrize(
    "function",
    [
        lambda t: solve("auto", problem(t, constraints=lambda x: A @ x)),
        jax.grad(lambda t: solve("pso", problem(t))),
        stepped,
    ],
    ids=["run", "grad", "step"],
)
def test_products_have_full_precision(function):
    assert precisions(function) == {"HIGHEST"}


def test_a_precision_that_the_user_has_set_stands():
    assert precisions(lambda t: solve("pso", problem(t, precision="high"))) == {"HIGH"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(lambda t: solve("pso", problem(t))) == {"DEFAULT"}


def test_what_a_tpu_cannot_compile_in_float64_is_explained(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError(
            "UNIMPLEMENTED: While rewriting computation to not contain X{64|128} element types"
        )

    monkeypatch.setattr(jax.stages.Lowered, "compile", refuse)
    with pytest.raises(ValueError, match=r"only emulates float64.*jax_enable_x64 off"):
        jaxpso.run("pso", lambda x: x[0] ** 77, 0, 1, lower=0, upper=1, dim=1)
