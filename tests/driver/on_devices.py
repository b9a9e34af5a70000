"""Checks that need a process of their own: four CPU devices, or one of two hosts."""

import re
import shutil
import sys
from pathlib import Path

import jax
import numpy as np

import jaxpso
from jaxpso.driver.plan import Plan
from jaxpso.study import _store

SPHERE = jaxpso.functions.sphere(8)


def run(variant="pso", **keywords):
    return jaxpso.run(variant, SPHERE, 0, 5, max_evals=800, **keywords)


def assert_same(actual, expected):
    np.testing.assert_allclose(actual.history.best_f, expected.history.best_f, rtol=1e-9)
    np.testing.assert_allclose(actual.best_x, expected.best_x, rtol=1e-7)


def four_devices(folder):
    programs, build = [], Plan.compile

    def spy(plan):
        build(plan)
        programs.append(plan.programs[0]._code.routine.steps[0][0].compiled.as_text())

    Plan.compile = spy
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

    shutil.rmtree(folder / "1")  # the finished runs; step 0 is the second generation
    assert_same(run(mesh=by_coordinates, checkpoint=folder), expected)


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
        four_devices(Path(sys.argv[1]))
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
