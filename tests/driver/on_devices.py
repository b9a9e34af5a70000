"""Checks that need a process of their own: four CPU devices, or one of two hosts."""

import contextlib
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._util import memory
from jaxpso.driver.plans.plan import Plan
from jaxpso.study import _store

SPHERE = jaxpso.functions.sphere(8)


def run(variant="pso", **keywords):
    return jaxpso.run(variant, SPHERE, 0, 5, max_evals=800, **keywords)


def assert_same(actual, expected):
    np.testing.assert_allclose(actual.history.best_f, expected.history.best_f, rtol=1e-9)
    np.testing.assert_allclose(actual.best_x, expected.best_x, rtol=1e-7)


@contextlib.contextmanager
def steps():
    """The texts of the loops that are compiled meanwhile."""
    programs, build = [], Plan.__init__

    def spy(plan, *args):
        build(plan, *args)
        programs.append(plan._steps[0]._code.routine.steps[0].action._compiled.as_text())

    Plan.__init__ = spy
    yield programs
    Plan.__init__ = build


def four_devices(folder, programs):
    by_runs, expected = jax.make_mesh((4,), ("runs",)), run()
    assert_same(run(mesh=by_runs, checkpoint=folder), expected)
    assert not re.search("all-reduce|all-gather|all-to-all|collective", programs[-1])
    assert_same(jax.jit(lambda: run(mesh=by_runs))(), expected)

    assert_same(run(mesh=jax.make_mesh((2, 2), ("runs", "particles"))), expected)
    assert "f64[3,20,8]" in programs[-1]
    by_coordinates = jax.make_mesh((2, 2), ("runs", "coordinates"))
    assert_same(run(mesh=by_coordinates), expected)
    assert "f64[3,40,4]" in programs[-1]
    assert "f64[3,40,8]" not in programs[-1]

    (folder / "jaxpso-step-1.npz").unlink()  # the finished runs; step 0 is the second generation
    assert_same(run(mesh=by_coordinates, checkpoint=folder), expected)


def other_variants():
    for name, second in [
        ("auto", "coordinates"),
        ("rlpso", "particles"),
        ("swpso", None),
    ]:
        mesh = jax.make_mesh((2, 2), ("runs", second)) if second else jax.make_mesh((4,), ("runs",))
        found, expected = run(name, mesh=mesh), run(name)
        np.testing.assert_array_equal(found.n_evals, expected.n_evals)
        np.testing.assert_allclose(found.history.best_f, expected.history.best_f, 1e-6, 1e-12)
        np.testing.assert_allclose(found.fun, (np.asarray(found.x) ** 2).sum(), 1e-12, 1e-300)


def large_by_coordinates():
    """No device holds a whole batch."""
    mesh, dim = jax.make_mesh((1, 4), ("runs", "coordinates")), 10_004
    problem = jaxpso.Problem(lambda x: ((x - 1) ** 2).sum(), -5, 5, dim)
    for variant in jaxpso.lm_ma_es(), jaxpso.auto(gradient="off"), jaxpso.auto():
        with steps() as programs:
            found = jaxpso.run(variant, problem, 0, 1, max_evals=800, mesh=mesh)
        expected = jaxpso.run(variant, problem, 0, 1, max_evals=800)
        np.testing.assert_allclose(found.history.best_f, expected.history.best_f, 1e-6, 1e-12)
        assert re.search(rf"f64\[(1,)?\d\d,{dim // 4}\]", programs[-1])
        assert not re.search(rf"f64\[(1,)?\d\d,{dim}\]", programs[-1])


def memory_of_a_mesh():
    mesh, expected = jax.make_mesh((4,), ("runs",)), run()
    x = run(mesh=mesh).state.x
    assert [shard.data.size for shard in x.addressable_shards] == [x.size // 4] * 4

    memory.free_bytes = lambda device=None: 30e6
    large = jaxpso.functions.sphere(1000)
    whole = jaxpso.run("pso", large, 0, 401, max_evals=80, keep_state=False)
    chunked = jaxpso.run("pso", large, 0, 401, max_evals=80, keep_state=False, mesh=mesh)
    assert_same(chunked, whole)
    memory.free_bytes = lambda device=None: 0
    assert_same(run(mesh=mesh), expected)


def under_set_mesh():
    mesh, expected = jax.make_mesh((4,), ("runs",)), run()
    with jax.set_mesh(mesh):
        zeros, key = jnp.zeros(8), jax.random.key(0)

        def solve(rows, given):
            def f(x):
                y = jax.lax.fori_loop(0, 2, lambda _, y: jnp.where(y > zeros, y, -y), x)
                return jnp.linalg.norm(rows @ y) ** 2

            problem = SPHERE.replace(f=f, upper=zeros + 100)
            return jaxpso.run("pso", problem, key, 5, max_evals=800, mesh=given)

        whole, divided = jnp.eye(8), jax.device_put(np.eye(8), jax.P("runs"))
        for call in (whole, None), (whole, mesh), (divided, None):
            for found in solve(*call), jax.jit(solve, static_argnums=1)(*call):
                assert_same(found, expected)
                assert jnp.allclose(jnp.sum((found.x - zeros) ** 2), found.fun)
        with pytest.raises(ValueError, match="leave mesh= out"):
            solve(divided, mesh)

        search = jaxpso.Search("pso", key, lower=-100, upper=zeros + 100, max_evals=800)
        while not search.done:
            search.tell(jnp.sum(search.ask() ** 2, axis=1))
        assert jnp.allclose(search.result().fun, np.asarray(expected.best_f)[0])
        assert jaxpso.minimize(lambda x: x @ x, [(-1, 1)], variant="pso", max_evals=80).fun < 0.01
        state = jaxpso.pso().step(jaxpso.pso().init(key, SPHERE), SPHERE)
        assert state.n_evals == 80


def committed_data(folder):
    """The objective's data and the key are tied to devices on which the runs are not."""
    centre, devices = np.array([0.1, 0.2, 0.3, 0.4]), jax.devices()
    mesh = jax.sharding.Mesh(devices[:2], ("runs",))
    divided = jax.NamedSharding(jax.sharding.Mesh(devices[2:], ("data",)), jax.P("data"))
    key, zeros = jax.device_put((jax.random.key(0), np.zeros(4)), devices[1])
    for number, place in enumerate((devices[3], divided)):
        data = jax.device_put(centre, place)

        def solve(key=key, data=data, **keywords):
            problem = jaxpso.Problem(lambda y, a: jnp.sum((y - a - zeros) ** 2), -1, 1, 4, data)
            return jaxpso.run("pso", problem, key, 2, max_evals=4000, **keywords).x

        for x in (
            solve(checkpoint=folder / str(number)),
            solve(execution="fused"),
            solve(execution="plain"),
            solve(mesh=mesh),
            jax.vmap(solve)(jnp.arange(1))[0],
        ):
            np.testing.assert_allclose(x, centre, atol=0.02)


def one_of_two_hosts(folder, rank):
    mesh, expected = jax.make_mesh((4,), ("runs",)), run()
    assert_same(run(mesh=mesh, checkpoint=folder / "runs"), expected)
    assert_same(run(mesh=jax.make_mesh((1, 4), ("runs", "coordinates"))), expected)
    spec = {"variants": "pso", "functions": "sphere", "dims": 8, "runs": 5, "max_evals": 800}
    if rank == 1:
        _store.replacing = _store.write_text = None  # only the first process may write
    table = jaxpso.study.run(spec, folder / "study", mesh=mesh)
    np.testing.assert_allclose(table["best_f"], expected.best_f, rtol=1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) == 2 else 2)
    if len(sys.argv) == 2:
        with steps() as texts:
            four_devices(Path(sys.argv[1], "mesh"), texts)
        committed_data(Path(sys.argv[1]))
        other_variants()
        large_by_coordinates()
        under_set_mesh()
        memory_of_a_mesh()
    else:
        address, rank = sys.argv[2], int(sys.argv[3])
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        one_of_two_hosts(Path(sys.argv[1]), rank)
