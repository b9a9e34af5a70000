"""Every variant for one objective, with the optimum at the centre of the box, and with it moved.

python -m benchmarks.quality.centre_bias
"""

import jax
import numpy as np

import jaxpso
from benchmarks.harness import general_variants
from jaxpso import functions

DIM, RUNS = 30, 10
FOR_FRONTS = "nsga2", "smpso", "cmopso"
BASES = (functions.sphere(DIM), functions.rastrigin(DIM))


def either(x: jax.Array, which: int, offset: jax.Array) -> jax.Array:
    """One program serves all four cases."""
    return jax.lax.switch(which, [base.f for base in BASES], x - offset)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problems = [
        jaxpso.Problem(either, base.lower, base.upper, args=(which, np.asarray(offset)))
        for which, base in enumerate(BASES)
        for offset in (base.x_opt, functions.shifted(base, 0).x_opt)
    ]
    print(
        "| Variant | Sphere | Sphere, moved | Rastrigin | Rastrigin, moved |\n" + "| --- " * 5 + "|"
    )
    for name in general_variants():
        if name in FOR_FRONTS:
            continue
        medians = (np.median(jaxpso.run(name, problem, 0, RUNS).best_f) for problem in problems)
        cells = ("0" if median < 1e-20 else f"{median:.2g}" for median in medians)
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
