"""A policy of about 5,000 weights from noisy episodes: `auto` against evosax's strategies.

pip install ".[bench]"
python -m benchmarks.quality.control
python -m benchmarks.quality.control --tune

All start from the same weights with the same deviation, and get the same number of episodes. The
figure is the mean reward on 1,000 other episodes, at `auto`'s x and at a peer's last mean.
"""

import argparse
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpso
from benchmarks.harness import describe_machine, print_table

SIZES, STEPS, SCALE = (5, 64, 72, 1), 100, 0.1
HELD_OUT = 1000
# The best of `--tune`, which uses other seeds than the comparison.
SETTINGS: dict[str, dict[str, Any]] = {
    "OpenES": {"size": 8, "deviation": 0.1, "rate": 0.03},
    "sep-CMA-ES": {"size": 32},
    "CR-FM-NES": {"size": 32},
}
GRIDS: dict[str, Any] = {name: {"size": (16, 32, 128)} for name in SETTINGS}
GRIDS["OpenES"] = {"size": (8, 16, 32, 128), "deviation": (0.03, 0.1, 0.3, 1.0)}
GRIDS["OpenES"]["rate"] = 0.01, 0.03, 0.1, 0.3
TUNING_SEEDS = 100, 101, 102


def network(seed: int) -> list[dict[str, jax.Array]]:
    keys = jax.random.split(jax.random.key(seed), len(SIZES) - 1)
    return [
        {"weights": jax.random.normal(key, (a, b)) / a**0.5, "bias": jnp.zeros(b)}
        for key, (a, b) in zip(keys, itertools.pairwise(SIZES), strict=True)
    ]


def episode(layers: Any, key: jax.Array) -> jax.Array:
    """Swing up a pole on a cart, from a random start and in gusts. The mean reward is 0 to 1."""

    def step(state: jax.Array, gust: jax.Array) -> tuple[jax.Array, jax.Array]:
        place, speed, angle, turn = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        signal = jnp.stack([place / 2, speed / 3, sin, cos, turn / 6])
        for layer in layers:
            signal = jnp.tanh(signal @ layer["weights"] + layer["bias"])
        push = 10 * signal[0] + gust
        speed += 0.05 * (push - 0.1 * speed)
        turn += 0.05 * (9.8 * sin - push * cos - 0.1 * turn) / 0.8
        state = jnp.stack([place + 0.05 * speed, speed, angle + 0.05 * turn, turn])
        return state, (1 + cos) / 2 / (1 + (place / 2) ** 2)

    start, gusts = jax.random.split(key)
    state = jnp.array([0, 0, jnp.pi, 0]) + 0.5 * jax.random.normal(start, (4,))
    return jax.lax.scan(step, state, jax.random.normal(gusts, (STEPS,)))[1].mean()


@jax.jit
def held_out(layers: Any) -> jax.Array:
    keys = jax.random.split(jax.random.key(2**31 - 1), HELD_OUT)
    return jax.vmap(functools.partial(episode, layers))(keys).mean()


def ours(seed: int, budget: int) -> Any:
    keywords: Any = {"x0": network(seed), "scale": SCALE, "noisy": True, "maximize": True}
    return jaxpso.run("auto", episode, seed, 1, max_evals=budget, **keywords).x


def peer(name: str, seed: int, budget: int, size: int, **own: float) -> Any:
    """All the points of a generation get the same episode, which does better than one each."""
    from evosax import algorithms

    start = network(seed)
    if name == "OpenES":
        adam = optax.adam(optax.cosine_decay_schedule(own["rate"], budget // size, 0.1))
        deviation = optax.constant_schedule(own["deviation"])
        strategy = algorithms.Open_ES(size, start, optimizer=adam, std_schedule=deviation)
        params = strategy.default_params
    else:
        kind = algorithms.Sep_CMA_ES if name == "sep-CMA-ES" else algorithms.CR_FM_NES
        strategy = kind(size, start)
        params = strategy.default_params.replace(std_init=SCALE)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        asking, playing, telling = jax.random.split(key, 3)
        x, state = strategy.ask(asking, state, params)
        rewards = jax.vmap(episode, (0, None))(x, playing)
        return strategy.tell(telling, x, -rewards, state, params)[0], None

    first, rest = jax.random.split(jax.random.key(seed))
    keys = jax.random.split(rest, budget // size)
    return strategy.get_mean(jax.lax.scan(step, strategy.init(first, start, params), keys)[0])


def rewards(name: str, seeds: Any, budget: int, settings: dict[str, Any]) -> np.ndarray:
    solve = functools.partial(ours, budget=budget)
    if name != "auto":
        solve = jax.jit(functools.partial(peer, name, budget=budget, **settings))
    return np.array([held_out(solve(seed)) for seed in seeds])


def tune(budget: int) -> None:
    rows = (
        [name, settings, f"{rewards(name, TUNING_SEEDS, budget, settings).mean():.3f}"]
        for name, grid in GRIDS.items()
        for values in itertools.product(*grid.values())
        for settings in [dict(zip(grid, values, strict=True))]
    )
    print_table(["Peer", "Settings", "Mean reward"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--only", nargs="+", default=["auto", *SETTINGS])
    parser.add_argument("--tune", action="store_true")
    given = parser.parse_args()
    print(describe_machine(["evosax"]))
    if given.tune:
        return tune(given.budget)

    def row(name: str) -> list[str]:
        found = rewards(name, range(given.runs), given.budget, SETTINGS.get(name, {}))
        error = found.std(ddof=1) / len(found) ** 0.5
        spread = (f"{each:.3f}" for each in np.quantile(found, [0, 0.5, 1]))
        return [name, f"{found.mean():.3f} ± {error:.3f}", *spread]

    print_table(["Optimizer", "Mean reward", "Worst", "Median", "Best"], map(row, given.only))


if __name__ == "__main__":
    main()
