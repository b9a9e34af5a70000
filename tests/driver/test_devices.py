import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from jaxpso._util import memory
from jaxpso.driver.plans import placement
from tests.helpers import compilations

SCRIPT = Path(__file__).with_name("on_devices.py")
SAMPLES = np.linspace(0, 1, 250)


def test_on_four_devices(tmp_path):
    done = subprocess.run([sys.executable, SCRIPT, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, tmp_path, address, str(i)]) for i in (0, 1)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    arguments = ("pso", functions.sphere(8), 0, 5)
    saved = jaxpso.run(*arguments, max_evals=800, checkpoint=tmp_path / "runs")
    np.testing.assert_allclose(
        saved.best_f, jaxpso.run(*arguments, max_evals=800).best_f, rtol=1e-9
    )


@pytest.mark.usefixtures("either_loop")
def test_runs_and_evaluations_in_chunks_give_the_same_results(monkeypatch):
    problem = functions.sphere(4)
    whole = jaxpso.run("pso", problem, 0, 7, max_evals=800)
    monkeypatch.setattr(placement, "_BLOCK_NUMBERS", 1)
    chunked = jaxpso.run(
        "pso", problem.replace(eval_chunk=7), 0, 7, max_evals=800, keep_state=False
    )
    assert chunked.state is None
    np.testing.assert_allclose(chunked.history.best_f, whole.history.best_f, rtol=1e-9)


def test_what_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 2e9)
    with (
        compilations() as compiled,
        pytest.raises(MemoryError, match=r"about [34]\d\.\d GB.*keep_state"),
    ):
        jaxpso.run("pso", functions.sphere(10**6), 0, 30)
    assert "jit(program)" not in compiled
    with pytest.raises(ValueError, match="2,000,000,000 runs"):
        jaxpso.run("pso", functions.sphere(2), 0, 2 * 10**9)
    with pytest.raises(ValueError, match="a box of 1,000,000,000 coordinates"):
        functions.sphere(10**9)
    with pytest.raises(MemoryError, match="eval_chunk"):  # the objective's own arrays
        jaxpso.run(
            "pso", lambda x: jnp.sort(jnp.outer(x, x))[0, 0], 0, 1, lower=0, upper=1, dim=5000
        )


def heavy_value(x):
    return jnp.max(jnp.outer(SAMPLES + x[0], SAMPLES + x[1]).cumsum(axis=1)[::-1] @ SAMPLES)


def heavy_gradient(x):
    """Its value needs a few vectors, and its gradient keeps those of every step."""
    return jax.lax.scan(lambda y, _: (jnp.sin(y * x[0]), None), SAMPLES, length=1500)[0].sum()


def heavy_jacobian(x):
    return jnp.sin(jnp.outer(jnp.tile(SAMPLES, 80), x)).cumsum(axis=1).prod(axis=1)


@pytest.mark.parametrize("is_on_a_mesh", [False, True])
@pytest.mark.parametrize(
    ("variant", "f", "keywords"),
    [
        (jaxpso.pso(n_particles=10), heavy_value, {}),
        (jaxpso.alsqe(n_particles=4, search_evals=5), heavy_gradient, {}),
        (jaxpso.levenberg(n_particles=7), heavy_jacobian, {"residuals": True}),
    ],
    ids=["value", "gradient", "jacobian"],
)
def test_runs_that_fit_alone_do_not_fail_together(variant, f, keywords, is_on_a_mesh, monkeypatch):
    """A mesh, even of one device, is placed as an accelerator is."""
    keywords = keywords | {"lower": -1, "upper": 1, "dim": 6, "max_evals": 14, "execution": "fused"}
    if is_on_a_mesh:
        keywords["mesh"] = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))
    needed, require = [], memory.require
    monkeypatch.setattr(
        memory, "require", lambda *given: needed.append(given[0]) or require(*given)
    )
    expected = jaxpso.run(variant, f, 0, 24, **keywords)

    free = needed[-1] / 4
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: free)
    found = jaxpso.run(variant, f, 0, 24, **keywords)
    assert free > 2**24 and needed[-1] <= free  # less than that is never refused
    np.testing.assert_allclose(found.best_f, expected.best_f, rtol=1e-6, atol=1e-9)


def test_a_python_objective_leaves_the_accelerator_alone(tmp_path):
    """The default device is a GPU. Where there is none, any use of it raises."""
    script = """
import jax
jax.config.update("jax_default_device", "gpu")
import jaxpso
problem = jaxpso.Problem(jaxpso.from_python(lambda x: x @ x), -1, 1, 2)
pso, keywords = jaxpso.pso(), {"max_evals": 80, "callback": lambda result: result.fun < 0}
result = jaxpso.run(pso, problem, 0, 3, checkpoint="runs", **keywords)
result = jaxpso.run(pso, problem, 0, 3, max_evals=160, resume=result, execution="plain")
assert result.x.dtype == float
with jaxpso._compile.internals.enable_x64(True):
    result = jaxpso.run(pso, problem, 0, 3, max_evals=40)
    assert {device.platform for device in result.x.devices()} == {"cpu"}
assert pso.step(pso.init(0, problem), problem).n_evals == 80
assert jaxpso.minimize(problem.f.fn, [(-1, 1)] * 2, variant=pso, max_evals=80).nfev == 80
jaxpso.Search(pso, 0, lower=-1, upper=1, dim=2).save("search")
assert jaxpso.Search.load("search").ask().shape == (40, 2)
jaxpso.minimize(problem.f.fn, [(-1, 1)] * 2, variant=pso, max_evals=200, polish=True)
fit = jaxpso.curve_fit(lambda t, a: a * t, [1, 2], [2, 4], bounds=(0, 9), full_output=True)[2]
assert abs(fit["fit"].x[0] - 2) < 1e-6
fit = jaxpso.least_squares(jaxpso.from_python(lambda x: x - [1, 2]), lower=0, upper=9, dim=1)
assert "1.5" in str(fit) and fit.optima and fit.stderr and fit.result.optima()
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_a_wrong_mesh():
    with pytest.raises(TypeError, match="mesh must be a Mesh"):
        jaxpso.run("pso", functions.sphere(2), 0, mesh=jax.devices())


def test_programs_with_lapack_calls_do_not_deadlock():
    script = """
import os, jax, jax.numpy as jnp, jaxpso, pytest
jax.config.update("jax_num_cpu_devices", max(os.cpu_count(), 2))
def f(x):
    return jnp.linalg.inv(jnp.outer(x, x) + jnp.eye(30)).sum()
problem, mesh = jaxpso.Problem(f, -1, 1, 30), jax.make_mesh((jax.device_count(),), ("runs",))
jaxpso.run("pso", problem, 0, max_evals=2000)
with pytest.warns(UserWarning, match="mesh is not used"):
    jaxpso.run("pso", problem, 0, max_evals=2000, mesh=mesh)
jaxpso.run("auto", jaxpso.functions.sphere(30), 0, max_evals=2000)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=240).returncode == 0


@pytest.mark.usefixtures("optimised", "either_loop")
def test_objectives_are_compiled_faithfully(precision):
    """The compiler's options reach f, and one of them has made arctan wrong."""
    names = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp expm1 log log1p"
    names = [*names.split(), "sqrt", "cbrt"]

    def f(x):
        # Fenced, so that each function gets a vectorised kernel of its own.
        return sum(jax.lax.optimization_barrier(getattr(jnp, name)(x)).sum() for name in names)

    state = jaxpso.run("pso", f, 0, 1, max_evals=80, lower=0.1, upper=0.9, dim=256).state
    expected = sum(getattr(np, name)(np.asarray(state.x, float)).sum(axis=-1) for name in names)
    np.testing.assert_allclose(state.fx.f, expected, rtol=100 * np.finfo(precision).eps)
