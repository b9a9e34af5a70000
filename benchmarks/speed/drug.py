"""A drug's concentration after a dose by mouth: six parameters, and an ODE with adaptive steps.

The drug passes from the gut to the blood, moves between blood and tissue, and is removed at a rate
that saturates. The data are made here, from known parameters and 2% of noise.
"""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

TIMES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24])
DOSE = np.array([100.0, 0, 0])
# Logarithms of the rates of absorption, into tissue and back, the greatest rate of removal, the
# amount at which that is halved, and the blood's volume.
TRUTH = np.log([1.6, 0.5, 0.2, 12, 25, 8])
LOWER, UPPER = np.log([0.2, 0.05, 0.02, 1, 2, 2]), np.log([5, 2, 2, 50, 100, 30])


def change(_: Any, amounts: Any, rates: Any, xp: Any = jnp) -> Any:
    gut, blood, tissue = amounts
    absorbed = rates[0] * gut
    stored = rates[1] * blood - rates[2] * tissue
    removed = rates[3] * blood / (rates[4] + blood)
    return xp.stack([-absorbed, absorbed - stored - removed, stored])


def _measured() -> np.ndarray:
    rates = np.exp(TRUTH)
    solution = solve_ivp(change, (0, 24), DOSE, t_eval=TIMES, args=(rates, np), rtol=1e-10)
    return solution.y[1] / rates[5] * np.random.default_rng(0).normal(1, 0.02, len(TIMES))


MEASURED = _measured()


def residuals(x: Any, adjoint: Any = None) -> Any:
    """`adjoint` stands in for diffrax's default one, which has no forward mode."""
    rates = jnp.exp(x)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0.0,
        t1=24.0,
        dt0=0.01,
        y0=jnp.asarray(DOSE),
        args=rates,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-9),
        throw=False,
        **({} if adjoint is None else {"adjoint": adjoint}),
    )
    return solution.ys[:, 1] / rates[5] - MEASURED


def misfit(x: Any) -> Any:
    return jnp.sum(residuals(x) ** 2)
