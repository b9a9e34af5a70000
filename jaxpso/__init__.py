"""Particle swarm optimization in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpso import functions, local, parts, recipes, variants
from jaxpso._compile import patches as _patches
from jaxpso._core.dimensions import Choice, Integer, Real
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._core.vectors import Binary, Permutation
from jaxpso._evaluate.python_function import from_python
from jaxpso.driver.animation import animate
from jaxpso.driver.run import run
from jaxpso.driver.search import Search
from jaxpso.fitting.fit import Fit
from jaxpso.fitting.least_squares import least_squares
from jaxpso.listed import *  # noqa: F403
from jaxpso.recipes.parallel import parallel
from jaxpso.recipes.polish import polish
from jaxpso.recipes.portfolio import portfolio
from jaxpso.recipes.restarts import restarts
from jaxpso.recipes.sequence import sequence
from jaxpso.results.front import Front
from jaxpso.results.optima import Optima, Optimum
from jaxpso.results.result import Result
from jaxpso.store.migrations import register_earlier_modules as _register_earlier_modules
from jaxpso.variants.acpso import spectral_radius

if TYPE_CHECKING:
    from jaxpso.compat.curve_fit import curve_fit
    from jaxpso.compat.method import scipy_method
    from jaxpso.compat.minimize import minimize
    from jaxpso.compat.optuna import OptunaSampler as OptunaSampler
    from jaxpso.optima.find import find_optima

__version__ = "0.2.0"

__all__ = ["Choice", "Fit", "Front", "Integer", "Optimum", "Problem", "Real", "Result", "Search"]
__all__ += ["Binary", "Optima", "Permutation", "Status", "find_optima"]
__all__ += ["animate", "curve_fit", "from_python", "least_squares", "minimize", "polish", "run"]
__all__ += ["functions", "local", "parts", "scipy_method", "spectral_radius", "variants"]
__all__ += ["parallel", "portfolio", "recipes", "restarts", "sequence"]
__all__ += variants.REGISTRY

_register_earlier_modules()
_patches.remember_original()


def __getattr__(name: str) -> Any:
    """Import a public name on first use, as it needs an extra or SciPy, which is slow to load."""
    if name == "study":
        return importlib.import_module("jaxpso.study")
    if name == "minimize":
        return importlib.import_module("jaxpso.compat.minimize").minimize
    if name == "curve_fit":
        return importlib.import_module("jaxpso.compat.curve_fit").curve_fit
    if name == "scipy_method":
        return importlib.import_module("jaxpso.compat.method").scipy_method
    if name == "find_optima":
        return importlib.import_module("jaxpso.optima.find").find_optima
    if name == "OptunaSampler":
        return importlib.import_module("jaxpso.compat.optuna").OptunaSampler
    raise AttributeError(f"module 'jaxpso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
