"""The README's picture: four variants on two unlike problems, with their optima moved.

python benchmarks/picture.py docs/images/convergence.png
"""

import sys

import jax
from matplotlib.figure import Figure

import jaxpso
from jaxpso import functions


def main(path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    problems = {
        "Rastrigin": functions.rastrigin(30),
        "Rotated Rosenbrock": functions.rotated(functions.rosenbrock(30), 0),
    }
    figure = Figure((9, 3), layout="constrained")
    for ax, (title, problem) in zip(figure.subplots(1, 2), problems.items(), strict=True):
        for name in ("auto", "pso", "rlpso", "alsqe"):
            jaxpso.run(name, functions.shifted(problem, 0), 0).plot(ax, label=name)
        ax.set(title=title, ylabel="error", ylim=(1e-10, None))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
