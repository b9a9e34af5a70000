"""The one list of the variants, in the order shown: `auto`, the five papers', and the others."""

# ruff: noqa: F401, I001
from jaxpso import variants as _variants
from jaxpso.recipes.auto import Auto as auto
from jaxpso.variants.rlpso import RLPSO as rlpso
from jaxpso.variants.ncopso import NCOPSO as ncopso
from jaxpso.variants.swpso import SwPSO as swpso
from jaxpso.variants.alsqe import ALSQE as alsqe
from jaxpso.variants.acpso import ACPSO as acpso
from jaxpso.variants.pso import PSO as pso
from jaxpso.variants.constriction import Constriction as constriction
from jaxpso.variants.spso2007 import SPSO2007 as spso2007
from jaxpso.variants.spso2011 import SPSO2011 as spso2011
from jaxpso.variants.fips import FIPS as fips
from jaxpso.variants.upso import UPSO as upso
from jaxpso.variants.fdr import FDR as fdr
from jaxpso.variants.clpso import CLPSO as clpso
from jaxpso.variants.cpso import CPSO as cpso
from jaxpso.variants.opso import OPSO as opso
from jaxpso.variants.gopso import GOPSO as gopso
from jaxpso.variants.depso import DEPSO as depso
from jaxpso.variants.rcpso import RCPSO as rcpso
from jaxpso.variants.dms_l_pso import DMSLPSO as dms_l_pso
from jaxpso.variants.dnlpso import DNLPSO as dnlpso
from jaxpso.variants.hclpso import HCLPSO as hclpso
from jaxpso.variants.srpso import SRPSO as srpso
from jaxpso.variants.mtpso import MTPSO as mtpso
from jaxpso.variants.bpso import BPSO as bpso
from jaxpso.variants.cso import CSO as cso
from jaxpso.variants.llso import LLSO as llso
from jaxpso.variants.cma_es import CMAES as cma_es
from jaxpso.variants.sep_cma_es import SepCMAES as sep_cma_es
from jaxpso.variants.lm_ma_es import LMMAES as lm_ma_es
from jaxpso.variants.lshade import LSHADE as lshade
from jaxpso.variants.lsrtde import LSRTDE as lsrtde
from jaxpso.variants.nsga2 import NSGA2 as nsga2
from jaxpso.variants.smpso import SMPSO as smpso
from jaxpso.variants.cmopso import CMOPSO as cmopso
from jaxpso.methods.sqp import SQP as sqp
from jaxpso.methods.levenberg import LevenbergMarquardt as levenberg
from jaxpso.methods.adam import Adam as adam
from jaxpso.methods.coordinate_search import CoordinateSearch as coordinate_search
from jaxpso.methods.annealing import SimulatedAnnealing as annealing

_variants.REGISTRY.update({name: kind for name, kind in globals().items() if name[0] != "_"})
