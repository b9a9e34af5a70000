"""Draw the README's picture.

python benchmarks/picture.py docs/images/convergence.png
"""

import sys

import jax
from matplotlib.figure import Figure

import jaxpso
from jaxpso import functions

jax.config.update("jax_enable_x64", True)
problem = functions.shifted(functions.rotated(functions.rastrigin(30), 0), 1)
figure = Figure((7, 3.4), layout="constrained")
ax = figure.add_subplot(
    title="Rastrigin, moved and rotated, D = 30: median and quartiles of 10 runs"
)
for name in ("auto", "pso", "rlpso", "clpso", "ncopso"):
    jaxpso.run(name, problem, 0, n_runs=10).plot(ax, label=name)
ax.legend(frameon=False, ncols=5)
figure.savefig(sys.argv[1], dpi=100)
