"""The earlier names of modules, which a pickled result, `Search` or Optuna sampler may hold.

A pickle finds a class by importing its module, so each earlier name must lead to the present one.
"""

import importlib
import sys

_MOVED = {
    "jaxpso.store.front": "jaxpso.results.front",
    "jaxpso.store.optima": "jaxpso.results.optima",
    "jaxpso.store.result": "jaxpso.results.result",
    "jaxpso.store.status": "jaxpso._core.status",
    "jaxpso.variants.auto": "jaxpso.recipes.auto",
    "jaxpso.variants.auto.variant": "jaxpso.recipes.auto",
    "jaxpso.variants.polished": "jaxpso.recipes.polish",
}


def register_earlier_modules() -> None:
    """Let `pickle` import each moved module by its earlier name."""
    for earlier, present in _MOVED.items():
        sys.modules[earlier] = importlib.import_module(present)
