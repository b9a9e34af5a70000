"""`auto` and its private parts."""

from jaxpso.variants.auto.variant import Auto

__all__ = ["Auto"]
