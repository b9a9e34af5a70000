"""One request gets one evaluation, whether the objective is in the program or outside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._compile import routines, segments
from jaxpso._compile.program import Program
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.objective import Outside, request_of
from jaxpso._evaluate.traced import trace_objective
from tests.helpers import BOWL, CENTRE, LOWER, UPPER, bowl, close, compilations


def request(x, count, derivatives):
    due = None if derivatives == Derivatives.NONE else jnp.bool_(True)
    return Request(x, jnp.arange(len(x)) < count, None, due, derivatives, True)


def inside(problem, x, count, derivatives=Derivatives.NONE):
    return jax.jit(lambda *given: problem.evaluate(request(*given, derivatives)))(x, count)


def outside(problem, x, count, derivatives=Derivatives.NONE):
    paused = Outside.of(problem, segments.pause)
    program = Program(lambda *given: paused.answer(request(*given, derivatives)), x, count)
    evaluator = Evaluator(trace_objective(problem))
    list(evaluator.expect(list(map(request_of, program.questions))))
    leaves = routines.answered(program.start([x, count]), evaluator.answer)
    return jax.tree.unflatten(jax.tree.structure(program.shapes), leaves)


def points(n):
    return np.random.default_rng(n).uniform(LOWER, UPPER, (n, 4))


@pytest.mark.parametrize("answer", [inside, outside])
@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python])
@pytest.mark.parametrize(("n", "count"), [(5, 5), (16, 9), (22, 3), (22, 22)])
def test_the_wanted_rows_get_their_own_values(answer, wrap, n, count):
    x = points(n)
    found = answer(BOWL.replace(f=wrap(bowl), constraints=lambda x: x[:2]), x, count)
    assert found.outputs.shape == (n, 1)
    close(found.f[:count], bowl(x[:count]))
    close(found.violation[:count], x[:count, :2].clip(0).sum(axis=1))
    close(found.constraints[:count, 1:3], x[:count, :2])


def test_rows_far_behind_the_wanted_ones_are_not_computed():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return bowl(x)

    inside(BOWL.replace(f=watched), points(80), 12)
    jax.effects_barrier()
    assert len(seen) == 16


@pytest.mark.parametrize("answer", [inside, outside])
def test_the_derivatives_are_those_at_the_first_row(answer):
    x = points(6)
    found = answer(BOWL.replace(equalities=lambda x: x @ x), x, 6, Derivatives.IF_POSSIBLE)
    close(found.output_jacobian, [2 * (x[0] - CENTRE) + 2 * (x[0] - CENTRE).sum()])
    close(found.constraint_jacobian[:3], [2 * x[0], 2 * x[0], -2 * x[0]])
    assert found.differentiated
    assert not np.any(found.constraint_jacobian[3:])


@pytest.mark.parametrize("answer", [inside, outside])
def test_derivatives_that_jax_cannot_give(answer):
    def f(x):
        return jax.lax.while_loop(lambda y: y < 100, lambda y: 2 * y, bowl(x))

    problem, x = BOWL.replace(f=f), points(2)
    assert not answer(problem, x, 2, Derivatives.IF_POSSIBLE).differentiated
    with pytest.raises(TypeError, match="cannot differentiate f"):
        answer(problem, x, 2, Derivatives.REQUIRED)


def test_the_objective_compiles_once_for_values_and_once_for_derivatives():
    """ALSQE asks for swarms, for single points and for gradients."""
    jaxpso.run("alsqe", BOWL, 0, 2, max_evals=500)
    with compilations() as compiled:
        jaxpso.run("alsqe", BOWL.replace(f=lambda x: bowl(x) ** 1.234), 0, 2, max_evals=500)
    assert len(compiled) == 2


@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python])
@pytest.mark.parametrize("role", ["constraints", "equalities"])
def test_a_condition_that_wants_args_is_told_that_only_f_gets_them(role, wrap):
    problem = BOWL.replace(f=lambda x, a: a * bowl(x), args=2.0, **{role: wrap(lambda x, a: x - a)})
    with pytest.raises(TypeError, match=rf"\(x, a\) does not fit.*{role}\(x\).*only f gets args"):
        jaxpso.run("pso", problem, 0, 1, max_evals=40)


@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python])
def test_an_objective_with_the_wrong_arguments_is_told_how_it_is_called(wrap):
    with pytest.raises(TypeError, match=r"bowl\(x\) does not fit.*with 2 in args"):
        jaxpso.run("pso", BOWL.replace(f=wrap(bowl), args=(1, 2)), 0, 1, max_evals=40)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_noisy_objective_under_another_generator(generator):
    def f(x, key):
        return x @ x + 0.01 * jax.random.normal(key)

    with jax.default_prng_impl(generator):
        for key in (0, jax.random.PRNGKey(0)):
            result = jaxpso.run("pso", f, key, 2, max_evals=800, lower=-1, upper=[1, 1], noisy=True)
            noise = result.state.fx.f - (result.state.x**2).sum(axis=-1)
            assert 0.007 < noise.std() < 0.013
            assert (result.best_f < 0).all()
