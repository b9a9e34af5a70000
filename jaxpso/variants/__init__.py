"""The algorithms, one to a file, and the registry of their names."""

from typing import Any

from jaxpso import _checks as checks
from jaxpso.parts import Variant
from jaxpso.variants.acpso import ACPSO
from jaxpso.variants.alsqe import ALSQE
from jaxpso.variants.auto import Auto
from jaxpso.variants.clpso import CLPSO
from jaxpso.variants.constriction import Constriction
from jaxpso.variants.cpso import CPSO
from jaxpso.variants.depso import DEPSO
from jaxpso.variants.dms_l_pso import DMSLPSO
from jaxpso.variants.dnlpso import DNLPSO
from jaxpso.variants.fdr import FDR
from jaxpso.variants.fips import FIPS
from jaxpso.variants.gopso import GOPSO
from jaxpso.variants.hclpso import HCLPSO
from jaxpso.variants.mtpso import MTPSO
from jaxpso.variants.ncopso import NCOPSO
from jaxpso.variants.opso import OPSO
from jaxpso.variants.pso import PSO
from jaxpso.variants.rcpso import RCPSO
from jaxpso.variants.rlpso import RLPSO
from jaxpso.variants.spso2007 import SPSO2007
from jaxpso.variants.spso2011 import SPSO2011
from jaxpso.variants.srpso import SRPSO
from jaxpso.variants.swpso import SwPSO
from jaxpso.variants.upso import UPSO

__all__ = ["REGISTRY"]

_PAPERS = (RLPSO, NCOPSO, SwPSO, ALSQE, ACPSO)
_BASELINES = (
    PSO,
    Constriction,
    SPSO2007,
    SPSO2011,
    FIPS,
    UPSO,
    FDR,
    CLPSO,
    CPSO,
    OPSO,
    GOPSO,
    DEPSO,
    RCPSO,
    DMSLPSO,
    DNLPSO,
    HCLPSO,
    SRPSO,
    MTPSO,
)

REGISTRY: dict[str, type[Variant]] = {
    factory.name: factory for factory in (Auto, *_PAPERS, *_BASELINES)
}


def resolve(variant: Any) -> Variant:
    """A variant, given itself, its factory or its name."""
    if isinstance(variant, str):
        variant = REGISTRY[checks.one_of("variant", variant, REGISTRY)]
    if isinstance(variant, type) and issubclass(variant, Variant):
        variant = variant()
    if not isinstance(variant, Variant):
        raise TypeError(f'variant must be a name such as "pso", or jaxpso.pso(); got {variant!r}')
    return variant
