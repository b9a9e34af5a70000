"""`adam`, `sqp`, `auto` and a tuned Adam from optax on losses with kinks, at equal evaluations.

python -m benchmarks.quality.kinks
python -m benchmarks.quality.kinks --only auto sequence portfolio --losses minimax-20 --runs 3
python -m benchmarks.quality.kinks --only adam sqp --losses lad-10 hinge-50 --gradient finite

A value and a gradient by autodiff count as one evaluation each. The peer is given its best learning
rate for each loss, and is not charged for the search for that rate.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize, sparse

import jaxpso
from benchmarks.harness import describe_machine, print_table

EDGE = 5.0  # the bounds of each coordinate are -EDGE and EDGE
LEARNING_RATES = (1.0, 0.1, 0.01, 0.001)
PEER = "optax"


class Loss(NamedTuple):
    """A function of `dim` numbers, and its least value within the bounds."""

    f: Callable[[Array], Array]
    dim: int
    minimum: float


def minimiser_of_hinges(matrix: Any, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The x that minimises weights . max(matrix x - offsets, 0), by linear programming."""
    rows, dim = matrix.shape
    solution = optimize.linprog(
        np.concatenate([np.zeros(dim), weights]),
        A_ub=sparse.hstack([sparse.csr_array(matrix), -sparse.eye(rows)]),
        b_ub=offsets,
        bounds=[(-EDGE, EDGE)] * dim + [(0, None)] * rows,
    )
    return solution.x[:dim]


def minimiser_of_deviations(matrix: Any, targets: np.ndarray) -> np.ndarray:
    """The x that minimises the sum of |matrix x - targets|."""
    matrix = sparse.csr_array(matrix)
    offsets = np.concatenate([targets, -targets])
    return minimiser_of_hinges(sparse.vstack([matrix, -matrix]), offsets, np.ones(len(offsets)))


def least_absolute_deviations(dim: int, condition: float, rng: np.random.Generator) -> Loss:
    """A regression with outliers, whose correlated features have that condition number."""
    rotation, _ = np.linalg.qr(rng.normal(size=(dim, dim)))
    scales = np.geomspace(1, 1 / condition, dim)
    features = rng.normal(size=(3 * dim, dim)) * scales @ rotation
    targets = features @ rng.uniform(-3, 3, dim) + 0.1 * rng.standard_t(2, 3 * dim)

    def f(x: Array) -> Array:
        return jnp.abs(features @ x - targets).mean()

    return Loss(f, dim, float(f(minimiser_of_deviations(features, targets))))


def minimax_fit(dim: int, rng: np.random.Generator) -> Loss:
    """The largest residual of a regression, which is a maximum of affine functions."""
    features = rng.normal(size=(5 * dim, dim))
    targets = features @ rng.uniform(-3, 3, dim) + rng.uniform(-1, 1, 5 * dim)

    def f(x: Array) -> Array:
        return jnp.abs(features @ x - targets).max()

    ones = np.ones((len(targets), 1))
    solution = optimize.linprog(
        np.append(np.zeros(dim), 1),
        A_ub=np.block([[features, -ones], [-features, -ones]]),
        b_ub=np.concatenate([targets, -targets]),
        bounds=[(-EDGE, EDGE)] * dim + [(0, None)],
    )
    return Loss(f, dim, float(f(solution.x[:dim])))


def hinge(dim: int, rng: np.random.Generator) -> Loss:
    """A linear classifier of noisy labels, with an L1 penalty on its distance from a prior."""
    n_samples = 6 * dim
    penalty = 0.01
    prior = rng.uniform(-2, 2, dim)
    features = rng.normal(size=(n_samples, dim))
    labels = np.sign(features @ rng.normal(size=dim) + 3 * rng.normal(size=n_samples))
    signed = labels[:, None] * features

    def f(x: Array) -> Array:
        change = x - prior
        return jnp.maximum(1 - signed @ change, 0).mean() + penalty * jnp.abs(change).sum()

    matrix = np.vstack([-signed, np.eye(dim), -np.eye(dim)])
    offsets = np.concatenate([-1 - signed @ prior, prior, -prior])
    weights = np.concatenate([np.full(n_samples, 1 / n_samples), np.full(2 * dim, penalty)])
    return Loss(f, dim, float(f(minimiser_of_hinges(matrix, offsets, weights))))


def lasso(dim: int, rng: np.random.Generator) -> Loss:
    """A sparse regression on too few samples, built to meet the conditions for a minimum."""
    n_samples = dim // 3
    penalty = 0.1
    prior = rng.uniform(-2, 2, dim)
    coefficients = np.where(np.arange(dim) < dim // 20, rng.uniform(-2, 2, dim), 0)
    subgradient = np.where(coefficients == 0, rng.uniform(-0.9, 0.9, dim), np.sign(coefficients))
    residuals = rng.normal(size=n_samples) / n_samples**0.5
    features = rng.normal(size=(n_samples, dim)) / n_samples**0.5
    # At the minimum, the features' products with the residuals balance the penalty's subgradient.
    imbalance = penalty * subgradient - residuals @ features
    features += np.outer(residuals, imbalance) / (residuals @ residuals)
    targets = features @ coefficients + residuals

    def f(x: Array) -> Array:
        change = x - prior
        return ((features @ change - targets) ** 2).sum() / 2 + penalty * jnp.abs(change).sum()

    return Loss(f, dim, float(f(prior + coefficients)))


def relu_network(width: int, rng: np.random.Generator) -> Loss:
    """The absolute error of a network that imitates a narrower one, so that its minimum is 0."""
    n_inputs = 6
    inputs = rng.normal(size=(120, n_inputs))
    dim = width * (n_inputs + 1)
    origin = rng.uniform(-2, 2, dim)

    def predict(weights: Any) -> Array:
        layers = weights.reshape(n_inputs + 1, -1)
        return jax.nn.relu(inputs @ layers[:-1]) @ layers[-1] / n_inputs

    targets = predict(rng.uniform(-2, 2, 3 * (n_inputs + 1)))

    def f(x: Array) -> Array:
        return jnp.abs(predict(x - origin) - targets).mean()

    return Loss(f, dim, 0.0)


def total_variation(dim: int, rng: np.random.Generator) -> Loss:
    """The denoising of a signal of steps, with absolute values in both terms."""
    penalty = 2.3
    signal = np.repeat(rng.uniform(-3, 3, 20), dim // 20) + rng.laplace(0, 0.3, dim)

    def f(x: Array) -> Array:
        return (jnp.abs(x - signal).sum() + penalty * jnp.abs(jnp.diff(x)).sum()) / dim

    differences = sparse.eye(dim - 1, dim, 1) - sparse.eye(dim - 1, dim)
    matrix = sparse.vstack([sparse.eye(dim), penalty * differences])
    targets = np.concatenate([signal, np.zeros(dim - 1)])
    return Loss(f, dim, float(f(minimiser_of_deviations(matrix, targets))))


LOSSES: dict[str, Callable[[np.random.Generator], Loss]] = {
    "lad-10": functools.partial(least_absolute_deviations, 10, 100.0),
    "minimax-20": functools.partial(minimax_fit, 20),
    "hinge-50": functools.partial(hinge, 50),
    "relu-140": functools.partial(relu_network, 20),
    "lad-150": functools.partial(least_absolute_deviations, 150, 10.0),
    "lasso-300": functools.partial(lasso, 300),
    "variation-1000": functools.partial(total_variation, 1000),
}


def variants(gradient: str | None) -> dict[str, Any]:
    """The variants that can be compared, by the names of their columns."""
    adam = jaxpso.adam(gradient=gradient)
    sqp = jaxpso.sqp(gradient=gradient)
    return {
        "adam": adam,
        "sqp": sqp,
        "auto": jaxpso.auto(gradient=gradient),
        "sequence": jaxpso.sequence(sqp, adam),
        "portfolio": jaxpso.portfolio(sqp, adam),
    }


def tuned_optax(loss: Loss, max_evals: int, seed: int, n_runs: int) -> float:
    """The median best value of optax's Adam with a cosine decay, at its best learning rate."""
    n_steps = max_evals // 2

    def best_value(learning_rate: Array, start: Array) -> Array:
        optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps))

        def step(carry: Any, _: None) -> tuple[Any, Array]:
            x, moments = carry
            value, gradient = jax.value_and_grad(loss.f)(x)
            update, moments = optimizer.update(gradient, moments)
            return (jnp.clip(x + update, -EDGE, EDGE), moments), value

        _, values = jax.lax.scan(step, (start, optimizer.init(start)), length=n_steps)
        return values.min()

    starts = np.random.default_rng(seed).uniform(-EDGE, EDGE, (n_runs, loss.dim))
    best_values = jax.jit(jax.vmap(best_value, in_axes=(None, 0)))
    return min(float(np.median(best_values(rate, starts))) for rate in LEARNING_RATES)


def rows(given: argparse.Namespace) -> Iterator[list[str]]:
    """For each loss, its name and the median error of each column."""
    for name in given.losses:
        loss = LOSSES[name](np.random.default_rng([given.seed, list(LOSSES).index(name)]))
        problem = jaxpso.Problem(loss.f, -EDGE, EDGE, loss.dim)
        row = [name]
        for column in given.only:
            if column == PEER:
                value = tuned_optax(loss, given.max_evals, given.seed, given.runs)
            else:
                variant = variants(given.gradient)[column]
                result = jaxpso.run(
                    variant, problem, given.seed, given.runs, max_evals=given.max_evals
                )
                value = float(np.median(result.best_f))
            row.append(f"{value - loss.minimum:.1e}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    columns = [*variants(None), PEER]
    parser.add_argument("--only", nargs="+", choices=columns, default=["auto", "adam", "sqp", PEER])
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--max-evals", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0, help="of the data and of the runs")
    parser.add_argument("--gradient", choices=["finite"], help="for all but the peer")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(describe_machine(["optax", "scipy"]))
    print_table(["Median error", *given.only], rows(given))


if __name__ == "__main__":
    main()
