"""256 inner problems with many minima, under `vmap` and `grad`, against optimistix's BFGS.

pip install optimistix
python -m benchmarks.speed.pipeline

Each problem is a sum of one curve in each of four rotated coordinates, which a parameter tilts. So
its global minimum and the derivative of that are known from a search along a line.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from scipy import stats

import jaxpso
from benchmarks.harness import describe_machine, print_table, race

DIM = 4
PROBLEMS = 256
STARTS = 32
LOWER, UPPER = -3.0, 3.5
ROTATION = stats.ortho_group.rvs(DIM, random_state=0)

Curve = Callable[[Array], Array]
CURVES: dict[str, Curve] = {
    "16 minima": lambda z: (z**2 - 1) ** 2,
    "81 minima": lambda z: z**4 / 4 - 0.8 * jnp.cos(4.5 * z),
}
SHORT_DESCENT = jaxpso.sqp(n_particles=4, gives_up=0.5, stiff=1)
# Our variants, each with its budget.
OURS: dict[str, tuple[Any, int]] = {
    "8 copies of sqp": (jaxpso.restarts(SHORT_DESCENT, copies=8), 1700),
    "auto(n_particles=64)": (jaxpso.auto(n_particles=64), 8000),
}


def loss(curve: Curve, x: Array, tilt: Array) -> Array:
    z = ROTATION @ x
    return (curve(z) + tilt * z).sum()


def oracle(curve: Curve, tilts: Array) -> tuple[Array, Array]:
    """The global minima, and the derivatives of the sum of their coordinates by the tilts."""
    grid = jnp.linspace(-2, 2, 4001)
    z = grid[(curve(grid) + tilts[..., None] * grid).argmin(axis=-1)]
    slope = jnp.vectorize(jax.grad(curve))
    bend = jnp.vectorize(jax.grad(jax.grad(curve)))
    for _ in range(5):
        z -= (slope(z) + tilts) / bend(z)
    return z @ ROTATION, -ROTATION.sum(axis=1) / bend(z)


def by_jaxpso(curve: Curve, variant: Any, budget: int) -> Callable[[Array, Array], Array]:
    def minimum(tilt: Array, key: Array) -> Array:
        box: Any = {"lower": LOWER, "upper": UPPER, "dim": DIM}
        return jaxpso.run(
            variant, lambda x: loss(curve, x, tilt), key, 1, max_evals=budget, n_records=2, **box
        ).x

    return minimum


def by_optimistix(curve: Curve) -> Callable[[Array, Array], Array]:
    """Only the best start is differentiated, by a solve that begins at its end."""
    solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)

    def descend(start: Array, tilt: Array) -> Array:
        def function(x: Array, tilt: Array) -> Array:
            return loss(curve, x, tilt)

        return optimistix.minimise(function, solver, start, tilt, throw=False).value

    def minimum(tilt: Array, key: Array) -> Array:
        starts = jax.random.uniform(key, (STARTS, DIM), minval=LOWER, maxval=UPPER)
        fixed = jax.lax.stop_gradient(tilt)
        ends = jax.vmap(descend, (0, None))(starts, fixed)
        values = jax.vmap(loss, (None, 0, None))(curve, ends, fixed)
        return descend(ends[jnp.nanargmin(values)], tilt)

    return minimum


def as_step(minimum: Callable[[Array, Array], Array], tilts: Array) -> Callable[[], Any]:
    """A step of an outer loop: the derivatives by all tilts, and the minima."""

    def outer(tilt: Array, key: Array) -> tuple[Array, Array]:
        x = minimum(tilt, key)
        return x.sum(), x

    step = jax.jit(jax.vmap(jax.grad(outer, has_aux=True)))
    keys = jax.random.split(jax.random.key(0), len(tilts))
    return lambda: step(tilts, keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tilts = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (PROBLEMS, DIM)))

    rows = []
    for name, curve in CURVES.items():
        solvers = {f"BFGS from {STARTS} starts": by_optimistix(curve)}
        solvers |= {
            f"{label}, {budget:,} evaluations": by_jaxpso(curve, variant, budget)
            for label, (variant, budget) in OURS.items()
        }
        steps = {label: as_step(solver, tilts) for label, solver in solvers.items()}
        timings = race(steps, arguments.rounds)
        minima, derivatives = oracle(curve, tilts)
        peer = next(iter(timings.values()))
        for label, timing in timings.items():
            found, x = timing.value
            is_global = (jnp.abs(x - minima) < 1e-4).all(axis=1)
            is_nan = jnp.isnan(found).any(axis=1)
            is_wrong = is_global & (jnp.abs(found - derivatives) > 1e-4).any(axis=1)
            counts = [int(each.sum()) for each in (is_global, is_wrong, is_nan)]
            times = f"{timing.warm / peer.warm:.2f}", f"{timing.warm:.2f}", f"{timing.cold:.0f}"
            rows.append([name, label, *counts, *times])
    print(describe_machine(["optimistix"]))
    counts = ["Global", "Wrong derivatives there", "NaN"]
    print_table(["Problem", "Solver", *counts, "Warm, over BFGS", "Warm, s", "First, s"], rows)


if __name__ == "__main__":
    main()
