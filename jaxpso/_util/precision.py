"""Matrix products in the precision of their operands.

`vmap` turns an objective's `A @ x` into a matrix product, which a TPU or a recent GPU would by
default compute with fewer bits than the objective has when it is called alone.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context or a decorator for tracing. A precision that the user has set stands."""
    chosen = jax.config.values["jax_default_matmul_precision"]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
