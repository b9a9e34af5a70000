"""The algorithms, one to a file, and the registry of their names."""

from typing import Any

from jaxpso._util import checks
from jaxpso.parts import Variant
from jaxpso.variants import listed, restarted_lm  # noqa: F401, so that its states can be loaded

__all__ = ["REGISTRY"]

REGISTRY: dict[str, type[Variant]] = {k: v for k, v in vars(listed).items() if k[0] != "_"}


def resolve(variant: Any) -> Variant:
    """A variant, given itself, its factory or its name."""
    if isinstance(variant, str):
        variant = REGISTRY[checks.one_of("variant", variant, REGISTRY)]
    if isinstance(variant, type) and issubclass(variant, Variant):
        variant = variant()
    if not isinstance(variant, Variant):
        raise TypeError(f'variant must be a name such as "pso", or jaxpso.pso(); got {variant!r}')
    return variant
