"""The published algorithms, one to a file, and the registry of their names."""

from typing import Any

from jaxpso._util import checks
from jaxpso.parts import Variant

__all__ = ["REGISTRY"]

# `jaxpso.listed` fills it, as some variants are made of others and are defined above this layer.
REGISTRY: dict[str, type[Variant]] = {}


def resolve(variant: Any) -> Variant:
    """A variant, given itself, its factory or its name."""
    if isinstance(variant, str):
        variant = REGISTRY[checks.one_of("variant", variant, REGISTRY)]
    if isinstance(variant, type) and issubclass(variant, Variant):
        variant = variant()
    if not isinstance(variant, Variant):
        raise TypeError(f'variant must be a name such as "pso", or jaxpso.pso(); got {variant!r}')
    return variant
