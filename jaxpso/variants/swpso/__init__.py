"""SwPSO and its private parts."""

from jaxpso.variants.swpso.variant import SwPSO

__all__ = ["SwPSO"]
