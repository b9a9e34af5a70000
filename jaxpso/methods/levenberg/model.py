"""The linear model of a fit at one point, and its damped step. Lengths are in box widths."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.conditions import capacity
from jaxpso.methods.sqp import Units, curvature, subproblem
from jaxpso.parts import Box, Evaluation, Score, state
from jaxpso.parts.kernels import damped_step, materialize, product


@state
class LinearModel:
    """After a step d, the value is about f |a d + q|^2, and the constraints c + normals d."""

    x: Array
    f: Array
    factor: Array  # a and q side by side, which is upper triangular
    c: Array
    normals: Array

    @classmethod
    def unknown(cls, x: Array, constrained: bool) -> Self:
        dim, rows = len(x), constrained * capacity(len(x))
        factor, c = jnp.zeros((dim + 1, dim + 1), x.dtype), jnp.zeros(rows, x.dtype)
        f, normals = jnp.full((), jnp.inf, x.dtype), jnp.zeros((rows, dim), x.dtype)
        return cls(x=x, f=f, factor=factor, c=c, normals=normals)

    @classmethod
    def measured(cls, points: Array, found: Evaluation, units: Units) -> Self:
        """From the answer to `Ledger.linearise`."""
        x = points[0]
        steps = units.measure(jnp.diagonal(points[1:]) - x)
        inverse = jnp.where(steps != 0, 1 / steps, 0)
        factor = found.output_jacobian * jnp.append(inverse, 1)
        c, normals = x[:0], points[:0]
        if found.constraints is not None and found.constraint_jacobian is not None:
            c = found.constraints[0, 1:]
            differences = (found.constraints[1:, 1:] - c).T * inverse
            differences = jnp.where(jnp.isfinite(differences), differences, 0)
            exact = jnp.where(steps != 0, found.constraint_jacobian[1:] * units.width, 0)
            normals = jnp.where(found.differentiated, exact, differences)
        return cls(x=x, f=found.f[0], factor=factor, c=c, normals=normals)

    @property
    def score(self) -> Score:
        return Score.of(self.f, jnp.maximum(self.c, 0).sum() if len(self.c) else None, valid=True)

    @property
    def a(self) -> Array:
        return self.factor[:, :-1]

    @property
    def q(self) -> Array:
        return self.factor[:, -1]

    @property
    def unit(self) -> Array:
        """That of the changes of f."""
        return jnp.where(self.f > 0, self.f, 1)

    @property
    def slope(self) -> Array:
        """Half the gradient."""
        return (self.q[:, None] * self.a).sum(axis=0)

    @property
    def sensitivity(self) -> Array:
        """The change of the residuals across the box, for each coordinate, over their length."""
        return jnp.linalg.norm(self.a, axis=0)

    @property
    def remainder(self) -> Array:
        """The share of f that even an undamped step would leave."""
        return self.factor[-1, -1] ** 2

    @property
    def has_slopes(self) -> Array:
        return jnp.isfinite(self.factor.sum() + self.normals.sum())

    def magnitude(self, units: Units) -> Array:
        """About how large the terms of the residuals are, which decides their rounding errors."""
        return 1 + (self.sensitivity * units.measure(jnp.abs(self.x))).sum()

    def held(self, units: Units) -> Array:
        """The coordinates that cannot move downhill."""
        at_wall = jnp.where(self.slope > 0, self.x <= units.box.lower, self.x >= units.box.upper)
        return at_wall | (units.width == 0)

    def gain(self, d: Array) -> tuple[Array, Array]:
        """The share of f that a step promises to remove, and the curvature along it."""
        change = (self.a * d[..., None, :]).sum(axis=-1)
        squares = (change * change).sum(axis=-1)
        return -2 * (change * self.q).sum(axis=-1) - squares, squares / (d * d).sum(axis=-1)

    def step(self, damping: Array, units: Units) -> Array:
        """The d with the least |a d + q|^2 + damping |d|^2, which leaves held coordinates alone."""
        columns = jnp.where(jnp.append(self.held(units), False), 0, self.factor)
        return damped_step(columns, damping)

    def within_box(self, d: Array, units: Units) -> Array:
        """Where a step leads: along the walls that it meets, or to the first if that is better."""
        box, change = units.box, d * units.width
        shares = jnp.where(change < 0, box.lower - self.x, box.upper - self.x) / change
        share = jnp.where(shares > 0, shares, 1).min() * (1 + 4 * jnp.finfo(d.dtype).eps)
        shares = jnp.stack([jnp.ones_like(share), jnp.minimum(share, 1)])
        along, short = both = materialize(box.clip(self.x + shares[:, None] * change))
        gains = self.gain(units.measure(both - self.x))[0]
        return along if len(self.c) else jnp.where(gains[1] > gains[0], short, along)

    def constrained_step(
        self, damping: Array, room: Box, c: Array, due: Array
    ) -> tuple[Array, Array]:
        """The same within `room`, subject to c + normals d <= 0. Also returns the multipliers."""
        gram = product(self.a.T, self.a)
        least = 10 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
        hessian = curvature.Dense(matrix=2 * (gram + jnp.diag(damping + least)))
        d, multipliers = subproblem.elastic(hessian, 2 * self.slope, room, c, self.normals, due)
        return d, multipliers * self.unit
