"""The KKT conditions at one point, and how its value and its place change with the parameters.

The value follows the envelope theorem, and the point the implicit function theorem. Without
conditions both come down to the gradient and the Hessian on the free coordinates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from jaxpso._core.box import Box
from jaxpso.driver.derivatives import active
from jaxpso.driver.derivatives.active import Active

DENSE_LIMIT = 500  # above this D, conjugate gradients replace the Hessian
_STEADY = 0.02  # the relative change on the way to the minimum that a derivative may ignore
_SHORT = 3e-5  # box widths, a step that is never too long
_WIDEST = 100  # a wider box counts as this wide for that

Theta = list[Array]  # the arrays that are being varied
Operator = Callable[[Array], Array]


class Model(NamedTuple):
    f: Callable[[Theta, Array], Array]
    c: Callable[[Theta, Array], Array] | None  # the conditions, which hold where they are <= 0
    box: Callable[[Theta], Box]
    fixed: Array  # the whole-number coordinates
    equalities: range  # the rows of c for one side of each
    # jacrev or jacfwd, where a custom_vjp allows second derivatives only as whole matrices
    whole_matrices: Callable[..., Any] | None = None


def find_active(model: Model, theta: Theta, x: Array) -> Active:
    f, box = functools.partial(model.f, theta), model.box(theta)
    if model.c is None:
        return active.in_box(f, box, x, model.fixed)
    return active.with_conditions(
        f, functools.partial(model.c, theta), box, x, model.fixed, model.equalities
    )


class Point:
    def __init__(self, model: Model, theta: Theta, x: Array, held: Active) -> None:
        self.model, self.theta, self.x, self.held = model, theta, x, held
        self.multipliers = jnp.zeros(0, x.dtype)
        if model.c is not None:
            self.jacobian = jax.jacrev(self._conditions, 1)(theta, x)
            self.normals = jnp.where(held.free, self.jacobian, 0)
            slope = jnp.where(held.free, jax.grad(model.f, 1)(theta, x), 0)
            self.multipliers = -self._by_gram(self.normals @ slope)

    def value_slopes(self) -> Theta:
        """The derivatives of the least value by each of the parameters."""
        by_theta, by_x = jax.grad(self._lagrangian, (0, 1))(self.theta, self.x)
        pulls = Box(jnp.where(self.held.low, by_x, 0), jnp.where(self.held.high, by_x, 0))
        (by_walls,) = jax.vjp(lambda theta: Box(*self.model.box(theta)), self.theta)[1](pulls)
        return jax.tree.map(jnp.add, by_theta, by_walls)

    def jumps(self) -> Theta:
        """Which of those differ between the two sides of a kink, as all do that move the kink."""
        slope = functools.partial(jax.grad(self.model.f), self.theta)
        here, across, beyond = (slope(self.x + times * self.held.kink) for times in (0, 1, 4))

        def is_jump(here: Array, across: Array, beyond: Array) -> Array:
            rounding = 100 * jnp.finfo(here.dtype).eps * jnp.abs(here)
            return jnp.abs(across - here) > 0.6 * jnp.abs(beyond - here) + rounding

        return jax.tree.map(is_jump, here, across, beyond)

    def newton_test(self) -> tuple[Array, Array]:
        """Two verdicts on a Newton step from here.

        The first says that it shows the minimum to be too far for derivatives. The second says
        that it leads to an isolated minimum with this active set, and with the same curvature.
        """
        held, x, box = self.held, self.x, self.model.box(self.theta)
        step = jnp.where(held.low, box.lower - x, jnp.where(held.high, box.upper - x, 0))
        slope = jax.grad(self._lagrangian, 1)(self.theta, x)
        gaps = jnp.where(held.is_pressed, self._conditions(self.theta, x), 0)
        step = self._response(step, slope, gaps)
        slack = 10 * jnp.finfo(x.dtype).eps ** 0.5 * box.width
        fits = (jnp.abs(box.clip(x + step) - (x + step)) <= slack).all()
        if self.model.c is not None:
            c = functools.partial(self.model.c, self.theta)
            normals = jax.jacrev(c)(x)
            is_active = jnp.zeros(len(c(x)), bool).at[held.rows].set(held.holds)
            fits &= (is_active | (c(x) + normals @ step <= jnp.abs(normals) @ slack)).all()
        # Along a valley of minima, the least curvature is only an effect of missing the floor.
        curvatures = self._curvatures(x)
        change = self._curvatures(box.clip(x + step)) / curvatures
        is_steady = (jnp.abs(change - 1) < _STEADY).all()
        is_smooth = ~held.kink.any()
        is_far = is_smooth & jnp.isfinite(curvatures).all() & _is_long(step, x, box)
        return is_far, held.is_stationary & is_smooth & fits & is_steady & ~is_far

    def move(self, change: Theta) -> Array:
        """The change of the point for a `change` of the parameters."""
        walls = jax.jvp(self.model.box, (self.theta,), (change,))[1]
        dx = jnp.where(self.held.low, walls.lower, 0) + jnp.where(self.held.high, walls.upper, 0)

        def residuals(theta: Theta) -> tuple[Array, Array]:
            return jax.grad(self._lagrangian, 1)(theta, self.x), self._conditions(theta, self.x)

        if (jacobian := self.model.whole_matrices) is None:
            return self._response(dx, *jax.jvp(residuals, (self.theta,), (change,))[1])
        force, shift = (inner(slopes, change) for slopes in jacobian(residuals)(self.theta))
        return self._response(dx, force, shift)

    def _conditions(self, theta: Theta, x: Array) -> Array:
        if self.model.c is None:
            return jnp.zeros(0, x.dtype)
        return jnp.where(self.held.holds, self.model.c(theta, x)[self.held.rows], 0)

    def _lagrangian(self, theta: Theta, x: Array) -> Array:
        return self.model.f(theta, x) + self.multipliers @ self._conditions(theta, x)

    def _by_gram(self, right: Array) -> Array:
        gram = self.normals @ self.normals.T + jnp.diag(~self.held.holds)
        return jnp.linalg.solve(gram, right)

    def _along(self, v: Array) -> Array:
        """The part of `v` that the active walls and conditions allow."""
        v = jnp.where(self.held.free, v, 0)
        return v if self.model.c is None else v - self._by_gram(self.normals @ v) @ self.normals

    def _response(self, dx: Array, force: Array, shift: Array) -> Array:
        """Solves the linearised KKT conditions, given the move `dx` of the held coordinates."""
        if self.model.c is not None:
            dx -= self._by_gram(shift + self.jacobian @ dx) @ self.normals
        right, reduced = -self._along(force + self._hessian(self.x)(dx)), self._reduced(self.x)
        if len(dx) > DENSE_LIMIT:
            return dx + _by_cg(reduced, right)
        return dx + cho_solve((_factor(reduced, dx), True), right)

    def _hessian(self, x: Array) -> Operator:
        slope = functools.partial(jax.grad(self._lagrangian, 1), self.theta)
        if self.model.whole_matrices is None:
            return lambda v: jax.jvp(slope, (x,), (v,))[1]
        matrix = self.model.whole_matrices(slope)(x)
        return lambda v: matrix @ v

    def _reduced(self, x: Array) -> Operator:
        """The Hessian along the active set, and across it a multiple of the identity."""
        hessian, size = self._hessian(x), jnp.ones((), x.dtype)
        if self.model.c is not None:
            probe = self._along(jnp.cos(jnp.arange(len(x), dtype=x.dtype)))
            size = lax.stop_gradient(jnp.linalg.norm(self._along(hessian(probe))))
            size = jnp.where(self.held.holds.sum() < self.held.free.sum(), size, 1)
        return lambda v: self._along(hessian(self._along(v))) + size * (v - self._along(v))

    def _curvatures(self, x: Array) -> Array:
        """Numbers that are positive only if the reduced Hessian is, and that shrink with it."""
        reduced = self._reduced(x)
        if len(x) <= DENSE_LIMIT:
            factor = _factor(reduced, x)
            pivots, diagonal = jnp.diag(factor) ** 2, (factor**2).sum(axis=1)
            return jnp.where(pivots > 8 * jnp.finfo(x.dtype).eps * diagonal, pivots, jnp.nan)
        probe = jnp.cos(jnp.arange(len(x), dtype=x.dtype))
        found = _by_cg(reduced, probe)
        is_solved = jnp.linalg.norm(reduced(found) - probe) < 1e-2 * jnp.linalg.norm(probe)
        return jnp.where(is_solved & (found @ probe > 0), 1 / (found @ probe), jnp.nan)


def inner(slopes: Theta, change: Theta) -> Any:
    """The sum over the parameters. The slopes may have leading axes."""
    return sum(jnp.tensordot(a, b, jnp.ndim(b)) for a, b in zip(slopes, change, strict=True))


def _is_long(step: Array, x: Array, box: Box) -> Array:
    """Whether a step is long beside the box, or beside the point where the box is generous."""
    unit = jnp.where(box.width > 0, box.width, jnp.inf)
    short = _SHORT * jnp.minimum(1, _WIDEST / unit)
    allowed = jnp.clip(_STEADY * jnp.abs(x / unit).max(), short, active.NEAR)
    return (jnp.abs(step / unit) > allowed).any()


def _factor(operator: Operator, like: Array) -> Array:
    return jnp.linalg.cholesky(jax.vmap(operator)(jnp.eye(len(like), dtype=like.dtype)))


def _by_cg(operator: Operator, right: Array) -> Array:
    return cg(operator, right, tol=float(jnp.finfo(right.dtype).eps) ** 0.6)[0]
