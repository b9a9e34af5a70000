"""Recipes: variants that are made of other variants, and `auto`, which chooses one for a problem.

The combinators for users are attributes of `jaxpso`. The names here are the further pieces that
`auto().recipe(problem)` prints. They may change with `auto`.
"""

from jaxpso.methods.elastic import ElasticCMAES as elastic_cma_es
from jaxpso.methods.fronts import Breeding as breeding
from jaxpso.methods.fronts import FrontCMAES as front_cma_es
from jaxpso.methods.fronts import FrontCoordinateSearch as front_coordinate_search
from jaxpso.methods.fronts import FrontSQP as front_sqp
from jaxpso.methods.mutations import Mutations as mutations
from jaxpso.methods.noisy import NoisyCMAES as noisy_cma_es
from jaxpso.methods.noisy import PairedLMMAES as paired_lm_ma_es
from jaxpso.methods.sized import CentredLMMAES as centred_lm_ma_es
from jaxpso.methods.sized import SizedCMAES as sized_cma_es
from jaxpso.methods.sized import SizedLSHADE as sized_lshade
from jaxpso.recipes.audits import audited
from jaxpso.recipes.crowd import crowd
from jaxpso.recipes.multistart import memetic
from jaxpso.recipes.packed import packed
from jaxpso.recipes.phases import with_phase

__all__ = [
    "audited",
    "breeding",
    "centred_lm_ma_es",
    "crowd",
    "elastic_cma_es",
    "front_cma_es",
    "front_coordinate_search",
    "front_sqp",
    "memetic",
    "mutations",
    "noisy_cma_es",
    "packed",
    "paired_lm_ma_es",
    "sized_cma_es",
    "sized_lshade",
    "with_phase",
]
