"""How a variant declares an option. Numbers become PyTree leaves; sizes and rules are static."""

from jaxpso._core.options import *  # noqa: F403
