"""How a step ends at a wall. Each rule is `(x, v, box, rng) -> (new x, new v)`."""

from jaxpso._core.bounds import *  # noqa: F403
