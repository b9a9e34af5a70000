"""A fit's residuals: how they are weighted, and the model of them that an optimizer gets.

The optimizer is compiled before their number is known. So it sees the sum of their squares, and on
request a triangular factor of D + 1 rows, which has the same inner products as their Jacobian.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate import returns
from jaxpso._util import checks
from jaxpso._util.kernels import triangular_factor
from jaxpso._util.order import in_order, order_of, written_leaves
from jaxpso._util.trees import PyTree, as_arrays


def _soft_l1(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(xp.where(z <= 1, 1, z))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 0, -0.5 / root**3)


def _cauchy(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return xp.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


# Each gives rho(z) and its first two derivatives, where z is a squared residual.
LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Weighting(NamedTuple):
    """What turns the residuals that f returns into those whose squares are summed."""

    sigma: Any
    whitening: Any  # for a covariance matrix, the inverse of its Cholesky factor
    loss: str | Callable[[Any], Any]
    f_scale: Any

    @classmethod
    def of(cls, sigma: Any, loss: Any, f_scale: Any) -> "Weighting":
        """From the user's arguments."""
        loss = loss if callable(loss) else checks.one_of("loss", loss, ["linear", *LOSSES])
        f_scale = checks.real("f_scale", f_scale)
        if not checks.is_traced(f_scale) and not f_scale > 0:
            raise ValueError(f"f_scale must be above 0, got {f_scale}")
        if sigma is None:
            return cls(None, None, loss, f_scale)
        sigma = as_arrays("sigma", sigma)
        if _is_array(sigma) and sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1]:
            # It may also have a number for each pixel of a square image, which only f will show.
            try:
                return cls(sigma, _whitening(sigma), loss, f_scale)
            except ValueError:
                if not (sigma > 0).all():
                    raise
        for leaf in jax.tree.leaves(sigma):
            if not checks.is_traced(leaf) and not (leaf > 0).all():
                raise ValueError(
                    f"sigma must be above 0, but holds {leaf[~(leaf > 0)][0]}; a sigma of inf "
                    "leaves its residual out"
                )
        return cls(sigma, None, loss, f_scale)

    def outputs(self, subject: str, returned: Any) -> Any:
        """The row of outputs for what f has returned: the sum of squares, and then its terms."""
        r = returns.residuals(subject, returned)
        parts = r, *jax.tree.leaves(self.sigma), self.f_scale
        xp = jnp if any(isinstance(part, jax.core.Tracer) for part in parts) else np
        with np.errstate(all="ignore"):
            is_failure = xp is np and r.size == 1 and not np.isfinite(r).all()
            r = r.ravel() if is_failure else self._softened(self._whitened(r, returned, xp), xp)
            return xp.concatenate([(r * r).sum()[None], r])

    def n_left_out(self, count: int, xp: Any) -> Any:
        """How many of all `count` residuals an infinite sigma takes out of the fit."""
        if self.sigma is None:
            return 0
        if _is_array(self.sigma):  # it may have been broadcast
            return xp.isinf(self.sigma).sum(dtype=np.int32) * (count // self.sigma.size)
        return sum(xp.isinf(leaf).sum(dtype=np.int32) for leaf in jax.tree.leaves(self.sigma))

    def rho(self, r: Any, xp: Any) -> Any:
        """The loss and its two derivatives at each residual, in units of `f_scale`."""
        z = (r / self.f_scale) ** 2
        if not callable(self.loss):
            return LOSSES[self.loss](z, xp)
        if (found := xp.asarray(self.loss(z))).shape != (3, len(z)):
            raise ValueError(
                f"loss must return rho(z) and its two derivatives, of shape {(3, len(z))}; "
                f"got {found.shape}"
            )
        return found

    def _whitened(self, r: Any, returned: PyTree, xp: Any) -> Any:
        """A vector of the residuals `r`, which f has `returned`, in units of their deviations."""
        if self.sigma is None:
            return r.ravel()
        if _is_array(self.sigma) and self.sigma.shape == (r.size, r.size):
            if self.whitening is None:
                raise np.linalg.LinAlgError(
                    "sigma, a covariance, must be finite, symmetric and positive definite"
                )
            return self.whitening @ r.ravel()
        is_listed = type(returned) in (list, tuple) and 1 < len(returned) != r.size
        if is_listed and _is_array(self.sigma) and self.sigma.shape == (len(returned),):
            # A list of numbers has been read as an array, but has one for each data set.
            sigma = _for_each_data_set(type(returned)(self.sigma), returned, xp)
        elif _is_array(self.sigma):
            sigma = _for_each_residual("sigma", self.sigma, r.shape, xp)
        else:
            sigma = _for_each_data_set(self.sigma, returned, xp)
        return xp.where(sigma == np.inf, 0, r.ravel()) / sigma  # a gap in the data is NaN

    def _softened(self, r: Any, xp: Any) -> Any:
        """Residuals whose squares are the losses."""
        if self.loss == "linear":
            return r
        is_small = xp.abs(r) < xp.finfo(r.dtype).eps * self.f_scale  # a root has no slope at 0
        roots = self.f_scale * xp.sqrt(self.rho(xp.where(is_small, self.f_scale, r), xp)[0])
        slopes = xp.sqrt(self.rho(xp.zeros(r.shape, r.dtype), xp)[1])
        # A bounded loss must not make a failed solve look like an outlier.
        return xp.where(is_small | ~xp.isfinite(r), slopes * r, xp.sign(r) * roots)


def _is_array(sigma: PyTree) -> bool:
    return isinstance(sigma, np.ndarray | jax.Array)


def _for_each_residual(name: str, sigma: Any, shape: tuple[int, ...], xp: Any) -> Any:
    """A vector with the entry of `sigma` for each residual in an array of that `shape`."""
    size = math.prod(shape)
    if sigma.squeeze().shape in ((size,), tuple(n for n in shape if n != 1)):
        return sigma.ravel()
    ends = zip(sigma.shape[::-1], shape[::-1], strict=False)
    fits = sigma.ndim <= len(shape) and all(own in (1, other) for own, other in ends)
    is_square = sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1]
    if sigma.size == 1 or (fits and not is_square):
        return xp.broadcast_to(sigma.reshape(()) if sigma.size == 1 else sigma, shape).ravel()
    raise ValueError(
        f"{name} has shape {sigma.shape}, but the residuals have shape {shape}. Give one "
        "number or one for each residual, or else their covariance matrix"
    )


def _for_each_data_set(sigma: PyTree, returned: PyTree, xp: Any) -> Any:
    """A vector with a sigma for each residual, from containers like those that f has `returned`."""
    structure: Any = jax.tree.structure(sigma)
    try:
        data_sets = structure.flatten_up_to(returned)
    except (ValueError, TypeError):
        raise ValueError(
            f"sigma has the structure {structure}, but the residuals have "
            f"{jax.tree.structure(returned)}; give it theirs, or give one array"
        ) from None
    vectors = []
    for (path, own), data_set in zip(jax.tree.leaves_with_path(sigma), data_sets, strict=True):
        name = f"sigma{jax.tree_util.keystr(path)}"
        shape = returns.residuals("f must return", data_set).shape
        if not checks.is_traced(own) and own.size != math.prod(shape) and np.isinf(own).any():
            raise ValueError(f"{name} holds inf, so it needs an entry for each of its residuals")
        vectors.append(_for_each_residual(name, own, shape, xp))
    return xp.concatenate(
        written_leaves(in_order(structure.unflatten(vectors), order_of(returned)))
    )


def factor(changes: Any, r: Any, xp: Any = jnp) -> Any:
    """R of the QR decomposition of [changes.T, r] / |r|, where `changes` has a row for each step.

    After a combination d of the steps, the sum of squares is about |R @ [d, 1]|^2 times as large.
    NumPy's arrays may have an axis for runs in front.
    """
    length = xp.sqrt((r * r).sum(axis=-1))[..., None, None]
    rows = xp.concatenate([changes, r[..., None, :]], axis=-2) / xp.where(length > 0, length, 1)
    if xp is jnp:
        return triangular_factor(rows)
    found = np.zeros((*rows.shape[:-1], rows.shape[-2]))
    found[..., : r.shape[-1], :] = np.linalg.qr(rows.mT, mode="r")
    return found


def factor_of_differences(rows: Any, are_wanted: Any, xp: Any = jnp) -> Any:
    """From the residuals at a point and after each step. A step that failed changes nothing."""
    changes = rows[..., 1:, :] - rows[..., :1, :]
    are_sound = are_wanted & xp.isfinite((changes * changes).sum(axis=-1))
    return factor(xp.where(are_sound[..., None], changes, 0), rows[..., 0, :], xp)


def _whitening(covariance: Any) -> Any:
    if checks.is_traced(covariance):
        return jnp.linalg.inv(jnp.linalg.cholesky(covariance))
    scale = np.sqrt(np.abs(np.outer(*[np.diag(covariance)] * 2)))
    if not (np.abs(covariance - covariance.T) <= 1e-6 * scale).all():
        raise ValueError("a square sigma is a covariance matrix, and must be finite and symmetric")
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError("sigma, a covariance, must be positive definite") from None
