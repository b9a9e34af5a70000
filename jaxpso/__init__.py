"""Particle swarm optimization in JAX."""

from jaxpso import functions, parts, variants
from jaxpso.driver.front import run
from jaxpso.driver.result import Result, Status
from jaxpso.problem import Problem
from jaxpso.variants.pso import PSO as pso
from jaxpso.variants.rlpso import RLPSO as rlpso

__version__ = "0.1.0"

__all__ = ["Problem", "Result", "Status", "functions", "parts", "pso", "rlpso", "run", "variants"]
