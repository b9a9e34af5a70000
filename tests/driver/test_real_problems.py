import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpso
from jaxpso import Status, functions
from tests.helpers import compilations


@pytest.mark.usefixtures("optimised")
def test_welded_beam():
    def cost(x):
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])

    def limits(x):
        (h, weld, t, b), load, length, e, g = x, 6000, 14, 30e6, 12e6
        radius = jnp.sqrt(weld**2 / 4 + (h + t) ** 2 / 4)
        inertia = 2 * 2**0.5 * h * weld * (weld**2 / 12 + (h + t) ** 2 / 4)
        direct, twist = load / (2**0.5 * h * weld), load * (length + weld / 2) * radius / inertia
        shear = jnp.sqrt(direct**2 + direct * twist * weld / radius + twist**2)
        buckling = (
            4.013 * e * t * b**3 / 6 / length**2 * (1 - t / (2 * length) * (e / (4 * g)) ** 0.5)
        )
        return [
            shear / 13_600 - 1,
            6 * load * length / (b * t**2) / 30_000 - 1,
            h - b,
            0.10471 * h**2 + 0.04811 * t * b * (14 + weld) - 5,
            0.125 - h,
            4 * load * length**3 / (e * t**3 * b) - 0.25,
            1 - buckling / load,
        ]

    result = jaxpso.run("pso", cost, 0, 30, lower=0.1, upper=[2, 10, 10, 2], constraints=limits)
    assert 1.72485 < result.fun < 1.01 * 1.724852
    assert max(limits(result.x)) <= 1e-12


def test_feasible_runs_come_first_and_violation_is_reported():
    problem = jaxpso.Problem(lambda x: x[0], 0, 1, 1, constraints=lambda x: 0.9 - x)
    result = jaxpso.run(jaxpso.pso(n_particles=2), problem, 0, max_evals=2, target=0.95)
    np.testing.assert_allclose(result.violation, np.maximum(0.9 - result.best_x[:, 0], 0))
    assert result.best_f.min() < 0.9 <= result.fun == result.best_f[result.violation == 0].min()
    assert ((result.status == Status.TARGET) == (abs(result.best_f - 0.925) <= 0.025)).all()
    assert "infeasible" in repr(result)


def test_end_values_get_a_fair_share():
    problem = jaxpso.Problem(jnp.sum, 0, 3, 4000, integrality=True)
    result = jaxpso.run(jaxpso.pso(n_particles=1), problem, 0, 2, max_evals=1)
    np.testing.assert_allclose(
        np.bincount(result.best_x.astype(int).ravel()) / 8000, 0.25, atol=0.02
    )


def test_stops_starts_and_new_data():
    def terraces(x, depth):
        return jnp.where((x == 0.25).all(), -depth, jnp.floor(jnp.sum(x**2)))

    def run(depth=1.0, x0=(9, 9), **stops):
        box = {"lower": -9, "upper": 9, "dim": 2, "args": (depth,), "x0": x0}
        return jaxpso.run("pso", terraces, 0, 6, max_evals=2000, **box, **stops)

    assert (run().n_evals == 2000).all()
    with compilations() as compiled:
        needle = run(7.0, x0=[0.25, 0.25], patience=3)
        reached = run(target=0)
    assert not compiled
    assert (needle.best_f == -7).all()
    assert (needle.status == Status.PATIENCE).all()
    assert (needle.n_evals == 4 * 40).all()
    assert (reached.status == Status.TARGET).all()
    assert len(set(reached.n_evals.tolist())) > 1
    assert reached.state.rng.generation.max() == reached.n_evals.max() // 40 - 1


def test_every_evaluation_gets_its_own_noise():
    problem = functions.quartic(1).replace(lower=0, upper=0, dim=1)
    result = jaxpso.run("pso", problem, 0, 2, max_evals=120, n_records=4, record=lambda s: s.fx.f)
    assert len(np.unique(result.history.recorded)) == 2 * 120


@pytest.mark.parametrize(
    ("name", "optimizer"), [("acpso", optax.adam(0.02)), ("cpso", optax.sgd(0.2))]
)
def test_polish_refines_any_variant_inside_the_box_and_the_budget(name, optimizer):
    def f(x):
        return jnp.sum((x["a"] - jnp.array([0.3, 5.0])) ** 2)

    polished = jaxpso.polish(name, optimizer, evals=800)
    result = jaxpso.run(polished, f, 0, 2, max_evals=1700, lower={"a": [-1, -1]}, upper=1)
    np.testing.assert_allclose(result.best_x["a"], [[0.3, 1]] * 2, atol=1e-6)
    assert (result.n_evals == 1700).all()
    assert (result.n_gradients == 400).all()


def test_polish_wants_an_optimizer():
    with pytest.raises(TypeError, match="optimizer must be an optax one"):
        jaxpso.polish("pso", optax.adam)
