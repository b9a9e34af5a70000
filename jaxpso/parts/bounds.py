"""How a step ends at a wall. Each rule is `(x, v, box, rng) -> (new x, new v)`."""

from jaxpso._core.bounds import (
    CONFINING,
    RULES,
    BoundRule,
    absorb,
    bounce,
    clip,
    fly,
    mirror,
    quarter,
    redraw,
    reflect,
)

__all__ = [
    "CONFINING",
    "RULES",
    "BoundRule",
    "absorb",
    "bounce",
    "clip",
    "fly",
    "mirror",
    "quarter",
    "redraw",
    "reflect",
]
