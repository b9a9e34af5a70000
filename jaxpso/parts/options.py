"""How a variant declares an option. Numbers become PyTree leaves; sizes and rules are static."""

from jaxpso._core.options import (
    choice,
    coefficient,
    count,
    flag,
    number,
    option,
    part,
    size,
    speed_limit,
)

__all__ = [
    "choice",
    "coefficient",
    "count",
    "flag",
    "number",
    "option",
    "part",
    "size",
    "speed_limit",
]
