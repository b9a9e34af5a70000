"""`auto` with several objectives."""

from jaxpso.variants.auto.fronts.schedule import FrontSearch, FrontState

__all__ = ["FrontSearch", "FrontState"]
