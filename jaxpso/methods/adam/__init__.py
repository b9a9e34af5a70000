"""`adam`, a first-order method for losses with kinks."""

from jaxpso.methods.adam.method import Adam

__all__ = ["Adam"]
