"""Tuning scikit-learn's models on a small budget, beside Optuna's TPE and random search.

pip install ".[bench]"
python -m benchmarks.quality.tuning --budget 60
python -m benchmarks.quality.tuning --budget 200

Each score is a loss on half of a data set, after a fit to the other half. `auto` was developed on
the halves of `--split 0`.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
import threadpoolctl
from scipy.stats import rankdata
from sklearn import datasets, ensemble, kernel_ridge, linear_model, neighbors, svm, tree
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import jaxpso
from benchmarks.harness import describe_machine, print_table
from jaxpso import Choice, Integer, Real


def any_of(*options: Any) -> Choice:
    return Choice(options, ordered=False)


def _digits() -> Any:
    return [part[:600] for part in datasets.load_digits(return_X_y=True)]


def _clusters() -> Any:
    return datasets.make_classification(
        500, 12, n_informative=6, n_classes=3, n_clusters_per_class=3, random_state=0
    )


def _friedman() -> Any:
    return datasets.make_friedman1(300, 8, noise=1, random_state=0)


TASKS: dict[str, tuple[Callable[..., Any], Callable[[], Any], dict[str, Any]]] = {
    "SVC": (
        functools.partial(svm.SVC, max_iter=2000),
        _clusters,
        {"C": Real(1e-3, 1e3, log=True), "gamma": Real(1e-4, 10, log=True), "coef0": Real(0, 3)}
        | {"kernel": any_of("rbf", "poly", "sigmoid"), "degree": Integer(2, 5)},
    ),
    "SVR": (
        functools.partial(svm.SVR, max_iter=2000),
        _friedman,
        {"C": Real(1e-2, 1e4, log=True), "gamma": Real(1e-4, 10, log=True)}
        | {"epsilon": Real(1e-3, 5, log=True), "kernel": any_of("sigmoid", "rbf", "poly")},
    ),
    "Decision tree": (
        functools.partial(tree.DecisionTreeClassifier, random_state=0),
        _digits,
        {"max_depth": Integer(1, 20), "min_samples_leaf": Integer(1, 64, log=True)}
        | {"max_features": Real(0.05, 1), "ccp_alpha": Real(1e-5, 0.1, log=True)}
        | {"criterion": any_of("gini", "entropy"), "splitter": any_of("best", "random")},
    ),
    "Neighbours": (
        functools.partial(neighbors.KNeighborsClassifier, algorithm="brute"),
        _clusters,
        {"n_neighbors": Integer(1, 100, log=True), "weights": any_of("uniform", "distance")}
        | {"p": Real(1, 4)},
    ),
    "Boosting": (
        functools.partial(ensemble.GradientBoostingRegressor, random_state=0),
        _friedman,
        {"n_estimators": Integer(2, 40, log=True), "learning_rate": Real(0.01, 1, log=True)}
        | {"max_depth": Integer(1, 8), "subsample": Real(0.2, 1)}
        | {"min_samples_leaf": Integer(1, 32, log=True), "max_features": any_of("sqrt", None, 5)},
    ),
    "SGD": (
        functools.partial(linear_model.SGDClassifier, "hinge", max_iter=8, random_state=0),
        _digits,
        {"alpha": Real(1e-7, 1, log=True), "eta0": Real(1e-5, 1, log=True), "l1_ratio": Real(0, 1)}
        | {"penalty": any_of("l2", "l1", "elasticnet"), "average": any_of(False, True)}
        | {"learning_rate": any_of("constant", "optimal", "invscaling")},
    ),
    "Kernel ridge": (
        kernel_ridge.KernelRidge,
        _friedman,
        {"alpha": Real(1e-6, 100, log=True), "gamma": Real(1e-4, 10, log=True)}
        | {"kernel": any_of("laplacian", "poly", "rbf"), "degree": Integer(1, 6)},
    ),
    "SVC, two reals": (
        functools.partial(svm.SVC, max_iter=2000),
        _clusters,
        {"C": Real(1e-3, 1e5, log=True), "gamma": Real(1e-6, 100, log=True)},
    ),
}


def loss_of(name: str, split: int) -> Callable[[dict[str, Any]], float]:
    """The share of errors, or of the variance that is left, up to 2."""
    model, data, _ = TASKS[name]
    x, y = data()
    x = StandardScaler().fit_transform(x)
    x, held_x, y, held_y = train_test_split(x, y, test_size=0.5, random_state=split)

    def loss(settings: dict[str, Any]) -> float:
        try:
            return min(1 - model(**settings).fit(x, y).score(held_x, held_y), 2)
        except ValueError:  # its coefficients have overflowed
            return 2

    return loss


def with_auto(loss: Any, space: dict[str, Any], budget: int, seed: int) -> float:
    found = jaxpso.run("auto", jaxpso.from_python(loss), seed, 1, max_evals=budget, space=space)
    return loss(found.x)


def with_optuna(sampler: Any, loss: Any, space: dict[str, Any], budget: int, seed: int) -> float:
    def suggested(trial: Any, name: str, entry: Any) -> Any:
        if isinstance(entry, Choice):
            return trial.suggest_categorical(name, entry.options)
        suggest = trial.suggest_int if isinstance(entry, Integer) else trial.suggest_float
        return suggest(name, entry.low, entry.high, log=entry.log)

    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(
        lambda trial: loss({k: suggested(trial, k, v) for k, v in space.items()}), budget
    )
    return study.best_value


SOLVERS = {
    "`auto`": with_auto,
    "TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "Random": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}


def main(budget: int, seeds: int, split: int) -> None:
    ranks = []

    def row(name: str) -> list[str]:
        given = loss_of(name, split), TASKS[name][2], budget
        found = np.array([[each(*given, s) for each in SOLVERS.values()] for s in range(seeds)])
        ranks.extend(rankdata(found.round(9), axis=1))
        return [name, *(f"{mean:.4f}" for mean in found.mean(axis=0))]

    print_table(["Mean loss", *SOLVERS], map(row, TASKS))
    means, errors = np.mean(ranks, axis=0), np.std(ranks, axis=0) / len(ranks) ** 0.5
    print("| Mean rank |", *(f"{m:.2f} ± {e:.2f} |" for m, e in zip(means, errors, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--split", type=int, default=1, help="the seed that halves the data")
    print(describe_machine(["optuna", "scikit-learn"]))
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", module="sklearn")
    with threadpoolctl.threadpool_limits(1):
        main(**vars(parser.parse_args()))
