"""Check the CEC 2013 and radar functions against a file of the official codes' values."""

import sys

import jax
import numpy as np

from jaxpso import functions

jax.config.update("jax_enable_x64", True)
reference, worst = np.load(sys.argv[1]), {}
for dim in (2, 10, 30, 50, 100):
    for number in range(1, 29):
        values = jax.jit(jax.vmap(functions.cec2013(number, dim)))(reference[f"x_D{dim}"])
        error = np.abs(values - reference[f"f_D{dim}"][number - 1])
        worst[f"F{number} D{dim}"] = np.max(
            np.asarray(error) / reference[f"tol_D{dim}"][number - 1]
        )
for dim in (10, 20):
    for objective, name in (("code", "radar_f"), ("report", "radar_f_report")):
        values = jax.jit(jax.vmap(functions.radar(dim, objective)))(reference[f"radar_x_D{dim}"])
        worst[f"{name} D{dim}"] = (
            np.max(np.abs(np.asarray(values) - reference[f"{name}_D{dim}"])) / 1e-12
        )
failed = {name: share for name, share in worst.items() if not share <= 1}
print(f"{len(worst)} cases; the largest error is {max(worst.values()):.2g} of its tolerance")
sys.exit(f"beyond tolerance: {failed}" if failed else 0)
