"""`auto` with several objectives."""

from jaxpso.variants.auto.fronts.schedule import BATCH, FrontSearch, FrontState

__all__ = ["BATCH", "FrontSearch", "FrontState"]
