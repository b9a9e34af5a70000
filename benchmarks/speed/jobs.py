"""Five jobs of the kind that users bring, each for `auto` and for the tool that they would pick.

A solver tells its log each point that it would return if it were stopped then. The job's `score`
judges those points after the clock has stopped.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

Log = Callable[[Any], None]
Solver = Callable[[int, Log], Any]  # of a seed


class Job(NamedTuple):
    ours: Solver
    theirs: Solver
    score: Callable[[np.ndarray], float]
    good: Callable[[], float]  # the highest score that counts as a good answer


def logged(f: Callable[[Any], Any], log: Log, value: Callable[[Any], Any] = float) -> Any:
    """`f`, which logs each point that is the best so far."""
    best = np.inf

    def logging(x: Any) -> Any:
        nonlocal best
        if value(found := f(x)) < best:
            best = value(found)
            log(x)
        return found

    return logging


def auto_on_python(f: Any, budget: int, workers: int | None = None, **problem: Any) -> Solver:
    def solve(seed: int, log: Log) -> None:
        objective = jaxpso.from_python(logged(f, log), workers=workers, asynchronous=bool(workers))
        jaxpso.run("auto", objective, seed, 1, max_evals=budget, **problem)

    return solve


def auto_on_jax(problem: jaxpso.Problem, runs: int, budget: int) -> Solver:
    def solve(seed: int, log: Log) -> None:
        def watch(so_far: jaxpso.Result) -> None:
            log(so_far.x)

        jaxpso.run("auto", problem, seed, runs, max_evals=budget, callback=watch, keep_state=False)

    return solve


def optuna_tpe(f: Any, budget: int, workers: int, lower: Any, upper: Any) -> Solver:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def solve(seed: int, log: Log) -> None:
        objective = logged(f, log)

        def attempt(trial: Any) -> float:
            box = enumerate(zip(lower, upper, strict=True))
            return objective(np.array([trial.suggest_float(f"x{i}", *ends) for i, ends in box]))

        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(attempt, budget, n_jobs=workers)

    return solve


def drug_model() -> Job:
    """16 starts. Good is within 0.1% of the least misfit near the true parameters."""
    from scipy.optimize import least_squares

    from benchmarks.speed import drug

    starts, box = 16, (drug.LOWER, drug.UPPER)
    residuals = jax.jit(drug.residuals)

    def ours(seed: int, log: Log) -> None:
        keywords = {"lower": box[0], "upper": box[1], "callback": lambda so_far: log(so_far.x)}
        jaxpso.least_squares(drug.residuals, seed, starts, **keywords)

    def scipy(seed: int, log: Log) -> None:
        f = logged(lambda x: np.asarray(residuals(x)), log, lambda found: found @ found)
        for x0 in np.random.default_rng(seed).uniform(*box, (starts, len(drug.TRUTH))):
            least_squares(f, x0, bounds=box)

    return Job(
        ours,
        scipy,
        lambda x: float(np.sum(np.square(residuals(x)))),
        lambda: 1.001 * 2 * least_squares(residuals, drug.TRUTH, bounds=box).cost,
    )


def classifier() -> Job:
    """An SVC's C and gamma in 60 calls. Good is within 0.01 of a polished grid search."""
    from scipy.optimize import brute
    from sklearn.datasets import make_classification
    from sklearn.model_selection import cross_val_score
    from sklearn.svm import SVC

    data = make_classification(1200, 20, n_informative=10, n_clusters_per_class=4, random_state=0)
    box = {"lower": [-3.0, -6.0], "upper": [5.0, 2.0]}

    def error(x: np.ndarray) -> float:
        return 1 - cross_val_score(SVC(C=10 ** x[0], gamma=10 ** x[1]), *data, cv=3).mean()

    def good() -> float:
        return 0.01 + error(brute(error, list(zip(*box.values(), strict=True)), Ns=12))

    return Job(auto_on_python(error, 60, **box), optuna_tpe(error, 60, 1, **box), error, good)


def mask() -> Job:
    """Which of 60 regressors to keep, in 1,500 calls. Good is a BIC as low as the true 12 have."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    rng, n, bits, budget = np.random.default_rng(0), 200, 60, 1500
    table, truth = rng.normal(size=(n, bits)), rng.permutation(bits) < 12
    y = table @ truth + rng.normal(size=n)

    def bic(kept: np.ndarray) -> float:
        columns = table[:, np.asarray(kept, bool)]
        misses = y - columns @ np.linalg.lstsq(columns, y)[0]
        return n * np.log(misses @ misses / n) + columns.shape[1] * np.log(n)

    def pymoo(seed: int, log: Log) -> None:
        operators = {"crossover": UniformCrossover(), "mutation": BitflipMutation()}
        ga = GA(30, BinaryRandomSampling(), **operators)
        problem = FunctionalProblem(bits, logged(bic, log), xl=0, xu=1)
        minimize(problem, ga, ("n_eval", budget), seed=seed)

    ours = auto_on_python(bic, budget, space=jaxpso.Binary(bits))
    return Job(ours, pymoo, bic, lambda: bic(truth))


def episode(weights: jax.Array, key: jax.Array) -> jax.Array:
    """The mean cost of 100 steps, in which a 4-128-1 network steers a cart with a hanging load."""
    first, bias, last, offset = jnp.split(weights, [512, 640, 768])

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        place, speed, angle, turn = state
        push = 5 * jnp.tanh(jnp.tanh(state @ first.reshape(4, 128) + bias) @ last / 8 + offset[0])
        speed += 0.05 * push
        turn -= 0.05 * (9.8 * jnp.sin(angle) + push * jnp.cos(angle))
        state = jnp.stack([place + 0.05 * speed, speed, angle + 0.05 * turn, turn])
        return state, jnp.log1p(state[0] ** 2 + 4 * state[2] ** 2)

    return jax.lax.scan(step, jax.random.uniform(key, (4,), float, -1, 1), length=100)[1].mean()


def policy() -> Job:
    """769 weights from 16,000 noisy episodes. Good is a quarter of the cost of never pushing."""
    from evosax.algorithms import Sep_CMA_ES

    dim, budget, size = 769, 16_000, 80

    @jax.jit
    def mean_cost(weights: Any) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), 200)
        return jax.vmap(functools.partial(episode, weights))(keys).mean()

    def evosax(seed: int, log: Log) -> None:
        cma, key = Sep_CMA_ES(population_size=size, solution=jnp.zeros(dim)), jax.random.key(seed)
        params = cma.default_params.replace(std_init=0.5)  # as auto's

        @jax.jit
        def step(state: Any, key: jax.Array) -> Any:
            key, asking, episodes = jax.random.split(key, 3)
            x, state = cma.ask(asking, state, params)
            costs = jax.vmap(episode)(x, jax.random.split(episodes, size))
            return cma.tell(asking, x, costs, state, params)[0], key

        state = jax.jit(cma.init)(key, np.random.default_rng(seed).uniform(-1, 1, dim), params)
        for _ in range(budget // size):
            state, key = step(state, key)
            log(state.mean)

    ours = auto_on_jax(jaxpso.Problem(episode, -1, 1, dim, noisy=True), 1, budget)
    return Job(ours, evosax, lambda x: float(mean_cost(x)), lambda: mean_cost(np.zeros(dim)) / 4)


def simulator() -> Job:
    """300 calls on 4 workers, of 0.02 to 0.5 s each. Good is 1% of the value at the centre."""
    box = {"lower": [-2.0] * 5, "upper": [2.0] * 5}
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]

    def value(x: np.ndarray) -> float:
        z = turn @ (x - np.linspace(-1.2, 1.4, 5))
        return float(np.sum(10 ** np.linspace(0, 1, 5) * (np.cosh(z) - 1)))

    def simulate(x: np.ndarray) -> float:
        time.sleep(0.02 * 25 ** np.random.default_rng(np.frombuffer(x, np.uint32)).random())
        return value(x)

    ours, theirs = auto_on_python(simulate, 300, 4, **box), optuna_tpe(simulate, 300, 4, **box)
    return Job(ours, theirs, value, lambda: value(np.zeros(5)) / 100)
