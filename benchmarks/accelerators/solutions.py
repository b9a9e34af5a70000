"""The jobs whose answers the check compares. Each is called in a process of its own.

Each returns figures by name. `execution` is None on the device, and "plain" for the reference.
"""

import warnings
from typing import Any

import jax
import numpy as np
from jax import monitoring

import jaxpso
from benchmarks.accelerators import problems
from jaxpso._compile import background

Figures = dict[str, Any]

RUNS = 16
BUDGET = 6007  # a prime, so that the last generation is cut short
WIDTH = 1024
BOWL = jaxpso.Problem(problems.bowl, -3, 4, 8)

# A fall back to the plain mode would otherwise pass for a test of the programs that users get.
warnings.filterwarnings("error", "jaxpso uses its plain mode")


def variant_runs(name: str, execution: str | None) -> dict[str, Figures]:
    """A variant's runs on a bowl, for each precision that the device has."""
    found = {}
    for precision in ["float32"] if jax.default_backend() == "tpu" else ["float32", "float64"]:
        jax.config.update("jax_enable_x64", precision == "float64")
        keywords = {"max_evals": BUDGET, "execution": execution}
        result = jaxpso.run(name, BOWL, 0, RUNS, **keywords)
        again = result if execution == "plain" else jaxpso.run(name, BOWL, 0, RUNS, **keywords)
        found[precision] = {
            "dtype": result.best_f.dtype.name,
            "x": result.best_x,
            "curves": result.history.best_f,
            "repeated curves": again.history.best_f,
            "evaluations": result.n_evals,
        }
    return found


def constrained(execution: str | None) -> Figures:
    result = jaxpso.run("auto", problems.constrained(), 0, 4, max_evals=2000, execution=execution)
    return {"value": result.fun, "x": result.x, "violation": result.violation}


def fit(execution: str | None) -> Figures:
    found = jaxpso.least_squares(problems.fit(), execution=execution)
    return {"x": found.x, "logarithms of the errors": np.log(found.stderr)}


def front(execution: str | None) -> Figures:
    problem = jaxpso.functions.zdt(1, 5)
    result = jaxpso.run("auto", problem, 0, 2, max_evals=4000, execution=execution)
    return {"hypervolume": result.front.hypervolume([1, 1])}


def discrete(execution: str | None) -> Figures:
    result = jaxpso.run("auto", problems.discrete(), 0, 4, max_evals=5000, execution=execution)
    return {"value": result.fun, "mask": np.asarray(result.x["mask"], int)}


def noisy(execution: str | None) -> Figures:
    result = jaxpso.run("auto", problems.noisy(), 0, 8, max_evals=5000, execution=execution)
    true_values = problems.bowl(np.asarray(result.best_x))
    return {"true value": np.median(true_values), "estimate": np.median(result.best_f)}


def wide(execution: str | None) -> Figures:
    """`auto` on 1,024 rows for 60 generations, on a bowl with ripples."""
    result = _in_wide_batches(problems.rippled(), execution, generations=60)
    return {"value": result.fun, "x": result.x, "generations": result.state.rng.generation}


def wide_fit(execution: str | None) -> Figures:
    result = _in_wide_batches(problems.fit(), execution, generations=20)
    return {"x": result.x}


def wide_front(execution: str | None) -> Figures:
    result = _in_wide_batches(jaxpso.functions.zdt(1, 5), execution, generations=30)
    return {"hypervolume": result.front.hypervolume([1, 1])}


def _in_wide_batches(
    problem: jaxpso.Problem, execution: str | None, generations: int
) -> jaxpso.Result:
    variant = jaxpso.auto(n_particles=WIDTH)
    budget = (generations + 1) * WIDTH  # the first batch is no generation
    return jaxpso.run(variant, problem, 0, 1, max_evals=budget, execution=execution)


def gradient(execution: str | None) -> Figures:
    variant = jaxpso.pso(inertia=0.7, c1=1.5, c2=1.5)
    return {"slope": jax.grad(problems.least_of_tilted_bowl)(0.4, variant, execution)}


def cached_run() -> Figures:
    """A run, and the number of jaxpso's programs that it had to compile."""
    compiled = []

    @monitoring.register_event_duration_secs_listener
    def listen(event: str, seconds: float, fun_name: str = "", **_: Any) -> None:
        if event.endswith("backend_compile_duration") and fun_name == "jit(program)":
            compiled.append(fun_name)

    result = jaxpso.run("pso", BOWL, 0, RUNS, max_evals=BUDGET)
    background.finish()
    return {"compiled": len(compiled), "curves": result.history.best_f}


def stored_run(folder: str, stop_at: int | None, execution: str | None) -> Figures:
    """Go on from the checkpoint in `folder`, if any, up to `stop_at` evaluations or the end."""
    seen = []

    def stops(so_far: jaxpso.Result) -> bool:
        seen.append(int(so_far.n_evals.min()))
        return stop_at is not None and seen[-1] >= stop_at

    keywords = {"max_evals": BUDGET, "callback": stops, "execution": execution}
    result = jaxpso.run("pso", BOWL, 0, RUNS, checkpoint=folder, **keywords)
    return {
        "first seen": seen[0],
        "curves": result.history.best_f,
        "evaluations": result.n_evals,
    }


def python_objectives() -> Figures:
    """A search and a fit of NumPy code, and the most bytes that the default device then held."""
    device = jax.devices()[0]
    if device.platform == "cpu":  # any use of the default device then raises
        jax.config.update("jax_default_device", "gpu")
    problem = BOWL.replace(f=jaxpso.from_python(problems.bowl))
    result = jaxpso.run("pso", problem, 0, 2, max_evals=400)

    def model(times: np.ndarray, *parameters: float) -> np.ndarray:
        return problems.decay(parameters, np)

    data = model(problems.TIMES, *problems.DECAY)
    fitted, _ = jaxpso.curve_fit(model, problems.TIMES, data, bounds=([0, 0, 0], 5))
    printed = f"{result}, {result.optima()}"
    held = 0 if device.platform == "cpu" else device.memory_stats()["peak_bytes_in_use"]
    return {"bytes": held, "fitted": fitted, "printed": printed}
