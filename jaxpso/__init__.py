"""Particle swarm optimization in JAX."""

import importlib
from typing import Any

from jaxpso import functions, local, parts, variants
from jaxpso._host import from_python
from jaxpso.driver.front import run
from jaxpso.driver.result import Result, Status
from jaxpso.driver.scipy_style import minimize
from jaxpso.problem import Problem
from jaxpso.variants.acpso import ACPSO as acpso
from jaxpso.variants.acpso import spectral_radius
from jaxpso.variants.alsqe import ALSQE as alsqe
from jaxpso.variants.auto import Auto as auto
from jaxpso.variants.clpso import CLPSO as clpso
from jaxpso.variants.constriction import Constriction as constriction
from jaxpso.variants.cpso import CPSO as cpso
from jaxpso.variants.depso import DEPSO as depso
from jaxpso.variants.dms_l_pso import DMSLPSO as dms_l_pso
from jaxpso.variants.dnlpso import DNLPSO as dnlpso
from jaxpso.variants.fdr import FDR as fdr
from jaxpso.variants.fips import FIPS as fips
from jaxpso.variants.gopso import GOPSO as gopso
from jaxpso.variants.hclpso import HCLPSO as hclpso
from jaxpso.variants.mtpso import MTPSO as mtpso
from jaxpso.variants.ncopso import NCOPSO as ncopso
from jaxpso.variants.opso import OPSO as opso
from jaxpso.variants.polished import polish
from jaxpso.variants.pso import PSO as pso
from jaxpso.variants.rcpso import RCPSO as rcpso
from jaxpso.variants.rlpso import RLPSO as rlpso
from jaxpso.variants.spso2007 import SPSO2007 as spso2007
from jaxpso.variants.spso2011 import SPSO2011 as spso2011
from jaxpso.variants.srpso import SRPSO as srpso
from jaxpso.variants.swpso import SwPSO as swpso
from jaxpso.variants.upso import UPSO as upso

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "Result",
    "Status",
    "acpso",
    "alsqe",
    "auto",
    "clpso",
    "constriction",
    "cpso",
    "depso",
    "dms_l_pso",
    "dnlpso",
    "fdr",
    "fips",
    "from_python",
    "functions",
    "gopso",
    "hclpso",
    "local",
    "minimize",
    "mtpso",
    "ncopso",
    "opso",
    "parts",
    "polish",
    "pso",
    "rcpso",
    "rlpso",
    "run",
    "spectral_radius",
    "spso2007",
    "spso2011",
    "srpso",
    "swpso",
    "upso",
    "variants",
]


def __getattr__(name: str) -> Any:
    if name == "study":  # on first use, as it needs an extra
        return importlib.import_module("jaxpso.study")
    raise AttributeError(f"module 'jaxpso' has no attribute {name!r}")
