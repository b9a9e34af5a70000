"""Check the baselines against Table IV of the CLPSO paper, and every variant on a moved Sphere.

python -m benchmarks.quality.baselines
"""

import jax
import numpy as np

import jaxpso
from benchmarks.harness import general_variants
from jaxpso import functions

# Means at D = 30, N = 40 and 200,000 evaluations: Liang, Qin, Suganthan and Baskar (2006).
PUBLISHED = {
    "pso": (9.8e-30, 8.1e-3, 29.0, 1.1e3),
    "constriction": (5.9e-100, 2.1e-2, 56.2, 3.8e3),
    "upso": (4.2e-87, 1.7e-3, 65.9, 4.8e3),
    "fdr": (4.9e-102, 1.0e-2, 28.4, 3.6e3),
    "fips": (2.7e-12, 1.2e-6, 73.0, 2.1e3),
    "cpso": (1.2e-113, 3.6e-2, 0, 1.1e3),
    "clpso": (4.5e-14, 3.1e-10, 4.9e-10, 1.3e-12),
}
START_UPPER = {"sphere": 50, "griewank": 200, "rastrigin": 2, "schwefel": 500}


def published_table() -> None:
    print("| Variant | Function | Our mean | Published mean |\n" + "| --- " * 4 + "|")
    for name, published in PUBLISHED.items():
        options = {"bounds": "quarter"} if name == "pso" else {}  # as in the reference code
        variant = getattr(jaxpso, name)(n_particles=40, **options)
        for (function, upper), theirs in zip(START_UPPER.items(), published, strict=True):
            problem = getattr(functions, function)(30).replace(start_upper=upper)
            ours = jaxpso.run(variant, problem, 0, max_evals=200_000).best_f.mean()
            print(f"| `{name}` | {function} | {ours:.2g} | {theirs:.2g} |", flush=True)


def moved_sphere() -> None:
    print("| Variant | Median error over the first swarm's | Worst run's |\n| --- | --- | --- |")
    problem = functions.shifted(functions.sphere(10), 0)
    for name in general_variants():
        result = jaxpso.run(name, problem, 0, max_evals=50_000)
        left = np.asarray(result.best_f / result.history.best_f[:, 0])
        print(f"| `{name}` | {np.median(left):.1e} | {left.max():.1e} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    published_table()
    moved_sphere()
