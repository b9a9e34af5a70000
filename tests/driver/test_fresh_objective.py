"""Every call solves the function as it is at that call, and compiles only what has changed."""

import collections
import dataclasses
import gc
import random
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpso
from jaxpso import Problem
from jaxpso._compile import cache
from jaxpso._compile.internals import enable_x64
from jaxpso.driver import loop
from jaxpso.parts import Variant, bounds
from tests.helpers import calls_of, compilations

BOX = {"lower": -2, "upper": 2, "dim": 2}
CENTRE = 0.0


def solve(f, variant="pso", **keywords):
    box = {} if isinstance(f, Problem) else BOX
    return jaxpso.run(variant, f, 0, 2, **{"max_evals": 4000} | box | keywords)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


@dataclasses.dataclass
class Model:
    centre: object = 0.0

    def loss(self, x):
        return bowl(x, self.centre)

    __call__ = loss


def readers(model):
    """Problems that are made once, and read `model.centre` in different ways."""

    def in_a_loop(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + bowl(x, model.centre), 0.0)

    def in_a_jit_in_a_loop(x):
        return jax.lax.map(lambda y: jax.jit(lambda z: bowl(z, model.centre))(y), x[None])[0]

    def by_callback(x):
        centre = model.centre
        return bowl(jax.pure_callback(lambda y: y - centre, x, x, vmap_method="expand_dims"), 0)

    return {
        "method": Problem(model.loss, **BOX),
        "callable": Problem(model, **BOX),
        "object in args": Problem(lambda x, m: m.loss(x), args=model, **BOX),
        "dictionary in args": Problem(lambda x, d: bowl(x, d["centre"]), args=vars(model), **BOX),
        "jit": Problem(lambda x: jax.jit(lambda y: bowl(y, model.centre))(x), **BOX),
        "loop": Problem(in_a_loop, **BOX),
        "jit in a loop": Problem(in_a_jit_in_a_loop, **BOX),
        "callback": Problem(by_callback, **BOX),
        "batched": Problem(lambda x: ((x - model.centre) ** 2).sum(1), batched=True, **BOX),
        "constraints": Problem(jnp.sum, constraints=lambda x: model.centre - x, **BOX),
    }


@pytest.mark.parametrize(
    ("kind", "execution"),
    [(kind, "apart") for kind in readers(Model())]
    + [(kind, "fused") for kind in ("object in args", "jit in a loop", "callback", "batched")],
)
def test_a_change_is_seen(kind, execution):
    problem = readers(model := Model())[kind]
    for model.centre in (0.5, -1.0, np.array([0.5, 1.0]), np.array([-1.0, 0.0])):
        np.testing.assert_allclose(solve(problem, execution=execution).x, model.centre, atol=1e-3)


@pytest.mark.usefixtures("either_loop")
def test_globals_and_arrays_that_change_in_place(monkeypatch):
    offset = np.zeros(2)

    def f(x):
        return bowl(x, offset) + bowl(x, CENTRE)

    np.testing.assert_allclose(solve(f).x, 0, atol=1e-3)
    monkeypatch.setitem(globals(), "CENTRE", 1.0)
    np.testing.assert_allclose(solve(f).x, 0.5, atol=1e-3)
    offset -= 2
    np.testing.assert_allclose(solve(f).x, -0.5, atol=1e-3)


def test_a_change_is_seen_under_grad_and_in_an_eager_step():
    model, variant = Model(), jaxpso.pso()
    problem = Problem(model.loss, **BOX)

    def scaled(x, t):
        return bowl(x, t * model.centre)

    for model.centre in (0.5, -1.0):
        value, slope = jax.value_and_grad(lambda t: solve(scaled, args=t).x[0])(1.5)
        np.testing.assert_allclose([value, slope], [1.5 * model.centre, model.centre], atol=1e-3)
        state = variant.step(variant.init(0, problem), problem)
        np.testing.assert_allclose(state.fx.f, ((state.x - model.centre) ** 2).sum(1))


@pytest.mark.usefixtures("either_loop")
def test_a_changed_derivative_rule_is_seen():
    def with_slope(factor):
        f = jax.custom_jvp(lambda x: bowl(x, 0.3))
        f.defjvps(lambda dx, _, x: factor * 2 * (x - 0.3) @ dx)
        return f

    variant = jaxpso.alsqe(n_particles=4, search_evals=100)
    right, wrong = (solve(with_slope(k), variant, max_evals=100).fun for k in (1.0, -1.0))
    assert right < 1e-20
    assert wrong > 1e-10


@pytest.mark.usefixtures("either_loop")
def test_changes_in_the_users_variant_and_schedule_are_seen():
    settings = types.SimpleNamespace(speed=0.0)

    class Drift(Variant):
        def generation(self, swarm, problem):
            return swarm.move(problem, swarm.v * 0 + settings.speed, None, bounds.clip)

    scheduled = jaxpso.pso(inertia=lambda _: settings.speed, c1=0, c2=0)
    for variant in (Drift(), scheduled):
        for settings.speed in (0.0, 1.0):
            result = solve(jnp.sum, variant, max_evals=80)
            assert bool(result.state.v.any()) == bool(settings.speed)


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_same_cell_with_new_data_compiles_nothing(wrap):
    def cell(data):
        point = collections.namedtuple("Point", "a b")
        f = wrap(lambda x: bowl(jax.nn.relu(jnp.stack(x)), data))
        variant = jaxpso.polish(jaxpso.pso(c1=lambda t: 2 - t), optax.adam(1e-3), evals=10)
        if wrap is jax.jit:  # in a fused loop with the user's code, a jitted f keeps its data
            variant = "clpso"
        keywords = {"lower": point(0.0, 0.0), "upper": 2, "dim": 2}
        found = [solve(f, each, **keywords).best_x for each in ("pso", variant)]
        assert all(type(x) is point for x in found)
        return jax.device_get(found)

    cell(np.array([1.0, 0.5]))
    with compilations() as compiled:
        found = cell(np.array([0.25, 1.5]))
    assert not compiled
    np.testing.assert_allclose(np.array(found)[..., 0], [[0.25, 1.5]] * 2, atol=1e-2)


def test_an_edit_compiles_only_the_objective():
    solve(lambda x: bowl(x, 0.123), "auto")
    with compilations() as compiled:
        solve(lambda x: jnp.abs(x - 0.124).sum(), "auto")
    assert len(compiled) == 2  # its values and its derivatives


@pytest.mark.parametrize("name", ["alsqe", "swpso"])
@enable_x64(False)
def test_an_eager_step_compiles_once(name):
    variant, problem = jaxpso.variants.REGISTRY[name](), jaxpso.functions.sphere(3)
    first = variant.init(0, problem, 1000)
    state = variant.step(first, problem)
    with compilations() as compiled:
        variant.step(jax.device_get(state), problem)
    assert not compiled
    np.testing.assert_allclose(state.p, jax.jit(variant.step)(first, problem).p, atol=1e-3)


def test_an_eager_step_may_need_concrete_values():
    class Plain(Variant):
        def generation(self, swarm, problem):
            return swarm.visit(problem, swarm.x / 2) if swarm.stall == 0 else swarm

    problem = Problem(lambda x: np.asarray(x).sum(axis=1), batched=True, **BOX)
    for variant in (Plain(), jaxpso.pso()):
        assert variant.step(variant.init(0, problem), problem).n_evals == 80


def unsteady():
    generator, count = np.random.default_rng(0), iter(range(10**6))
    return [
        lambda x: bowl(x, 0.01 * generator.normal(size=2)),
        lambda x: bowl(x, 0) + 1e-9 * next(count),
        lambda x: bowl(x, 0) + (np.random.rand() < 1e-9),
        lambda x: bowl(x.at[0].add(0), 0) + (random.random() < 1e-9),
    ]


@pytest.mark.parametrize("f", unsteady())
def test_a_function_that_traces_differently(f):
    with pytest.raises(ValueError, match=r"each time that it is traced.*from_python"):
        solve(f)
    concrete = []

    def counted(x):
        value = f(x)
        concrete.append(not isinstance(x, jax.core.Tracer))
        return value

    result = jaxpso.minimize(counted, [(-2, 2)] * 2, variant="pso", max_evals=200)
    assert sum(concrete) == result.nfev == 200


@pytest.mark.usefixtures("either_loop")
def test_programs_are_bounded_and_keep_no_data_alive(monkeypatch):
    monkeypatch.setattr(cache, "COMPILED", cache.Cache(4, 2))

    def fit(i):
        arrays = [np.full(2, float(i)), jnp.ones(2) * i, np.ones(2)]
        model = Model(arrays[0])
        solve(lambda x, w: model.loss(x) + x @ arrays[1] + w @ x**i, args=arrays[2], max_evals=80)
        return [weakref.ref(each) for each in (*arrays, model)]

    references = [reference for i in range(5) for reference in fit(i)]
    gc.collect()
    assert [reference() is None for reference in references] == [True] * 20
    assert sum(map(len, cache.COMPILED._kept.values())) == 4


def test_an_objective_may_read_a_mutable_array():
    centre = jax.new_ref(jnp.array([0.5, 1.0]))
    for value in (0.5, -1.0):
        centre[...] = jnp.full(2, value)
        np.testing.assert_allclose(solve(lambda x: bowl(x, centre[...])).x, value, atol=1e-3)


def test_an_objective_that_counts_in_a_mutable_array_is_unsteady():
    calls = jax.new_ref(jnp.zeros((), int))

    def f(x):
        calls[...] += 1
        return bowl(x, 0)

    with pytest.raises(ValueError, match="counter"):
        solve(f)
    assert jaxpso.minimize(f, [(-2, 2)] * 2, variant="pso", max_evals=80).nfev == calls[...] == 80


def test_another_start_needs_no_new_generation():
    solve(jnp.sum)
    with calls_of(loop.step) as traced:
        solve(jnp.sum, x0=np.linspace([0, 0], [1, 1], 11))
    assert not traced
