"""A quick test of jaxpso's own compiler, for a JAX that is newer than the tested ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._compile import fingerprint, routines, segments
from jaxpso._compile.graph import trace
from jaxpso._compile.program import Program


def require_working_compiler() -> None:
    """Raise unless programs that pause give the right numbers, and other code another name.

    Those are the two ways in which a change of JAX could give a wrong result and not an error.
    """
    starts = np.array([[1.0, 2.0], [3.0, 4.0]], np.float32)
    program = Program(jax.vmap(_doubled_by_the_host), starts)
    (found,) = routines.answered(program.start([starts]), lambda asked: [2 * asked.arrays[0]])
    # Each of the two passes doubles x and adds the pass's number, 0 and then 1.
    np.testing.assert_array_equal(found, 4 * starts + 1)

    def name_of(power: int, operation: str) -> str:
        def body(_: int, x: jax.Array) -> jax.Array:
            return getattr(jnp, operation)(x) ** power

        graph = trace(lambda x: lax.fori_loop(0, 2, body, x), starts).graph
        return fingerprint.of(graph.jaxpr).digest

    names = [name_of(2, "sin"), name_of(3, "sin"), name_of(2, "cos")]
    if len(set(names)) != len(names) or name_of(2, "sin") != names[0]:
        raise AssertionError("a program's name does not follow its code")


def _doubled_by_the_host(x: jax.Array) -> jax.Array:
    """A loop with a pause inside a branch, as a generation has them."""

    def asked(x: jax.Array) -> jax.Array:
        return segments.pause(("self-test",), [x], [x])[0]

    def one_pass(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        number, x = carry
        return number + 1, lax.cond(number >= 0, asked, lambda x: x, x) + number.astype(x.dtype)

    return lax.while_loop(lambda carry: carry[0] < 2, one_pass, (jnp.int32(0), x))[1]
