"""The data of `curve_fit` as people bring them: arrays, masks, gaps, dates and pandas' columns."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._util import checks, tables


def prepared(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, Any, Any]:
    """`xdata`, `ydata` and `sigma`, without the points that are masked or that `nan_policy` omits.

    Numbers become arrays of floats. Any other `xdata` stays as it is.
    """
    if nan_policy is not None:
        checks.one_of("nan_policy", nan_policy, ["raise", "omit"])
    if checks.is_traced((xdata, ydata)):
        if nan_policy == "omit":
            raise ValueError('nan_policy="omit" changes the shapes, so it cannot be traced')
        return xdata, jnp.asarray(ydata, float), sigma
    _check_row_order(ydata, xdata=xdata, sigma=sigma)
    xdata, ydata, sigma = _without_masked(xdata, ydata, sigma)
    xdata = _as_floats(xdata)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    is_strict = nan_policy is None if check_finite is None else check_finite
    for name, data in {"ydata": ydata, "xdata": xdata}.items():
        has_gaps = _gaps(data).any()
        if is_strict and (has_gaps or (_has_numbers(data) and np.isinf(data).any())):
            raise ValueError(
                f'{name} must not contain infs or NaNs; nan_policy="omit" leaves out NaNs'
            )
        if nan_policy == "raise" and has_gaps:
            raise ValueError(f"The input contains nan values, in {name}")
    return _without_gaps(xdata, ydata, sigma) if nan_policy == "omit" else (xdata, ydata, sigma)


def _check_row_order(ydata: Any, **others: Any) -> None:
    """Refuse columns whose rows pandas would match by their labels, and a fit by their places."""
    for name, other in others.items():
        if not all(tables.is_pandas(each) and hasattr(each, "index") for each in (ydata, other)):
            continue
        labels, own = ydata.index, other.index
        if not own.equals(labels) and len(own) == len(labels) and set(own) == set(labels):
            raise ValueError(
                f"{name} and ydata have the same index in different orders. Pass "
                f"ydata.loc[{name}.index] to pair them by label, or ydata.to_numpy() by position"
            )


def _has_numbers(data: Any) -> bool:
    """Whether it is one array or one column of real numbers."""
    return getattr(getattr(data, "dtype", None), "kind", "O") in "biuf"


def _as_floats(xdata: Any) -> Any:
    """Arrays and lists of numbers as floats, as in SciPy. Dates, names and tables stay."""
    if isinstance(xdata, jax.Array):
        floats = np.asarray(xdata, float)
        return floats if checks.is_under_jit() else jax.device_put(floats)
    if not isinstance(xdata, list | tuple | np.ndarray):
        return xdata
    if isinstance(xdata, list | tuple) and len({np.shape(each) for each in xdata}) > 1:
        return xdata
    parts = xdata if isinstance(xdata, list | tuple) else [xdata]
    return np.asarray(xdata, float) if all(map(_is_real, parts)) else xdata


def _is_real(part: Any) -> bool:
    array = np.asarray(part)
    if array.dtype == object:
        return all(each is None or isinstance(each, numbers.Number) for each in array.flat)
    return array.dtype.kind in "biuf"


def _gaps(data: Any) -> np.ndarray:
    """The mask of the NaNs and missing dates in an array or a column. Other data have none."""
    if tables.is_pandas(data):
        return np.asarray(data.isna()) if data.ndim == 1 else np.zeros((), bool)
    is_array = isinstance(data, np.ndarray | jax.Array) and data.dtype.kind in "fMm"
    return np.isnan(np.asarray(data)) if is_array else np.zeros((), bool)


def _without_gaps(xdata: Any, ydata: np.ndarray, sigma: Any) -> tuple[Any, Any, Any]:
    """Leave out the points with a gap. Where `xdata` cannot be cut, an infinite sigma does that."""
    in_x = _gaps(xdata)
    kept = ~np.isnan(ydata) & ~in_x.any(axis=tuple(range(in_x.ndim - 1)))
    if tables.is_pandas(xdata):
        return xdata[kept], ydata[kept], _of_kept(sigma, kept)
    if isinstance(xdata, np.ndarray | jax.Array):
        return np.asarray(xdata)[..., kept], ydata[kept], _of_kept(sigma, kept)
    return _without_masked(xdata, np.ma.array(ydata, mask=~kept), sigma)


def _without_masked(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, np.ndarray, Any]:
    """The data, with an infinite sigma at each point that is masked in ydata or in sigma."""
    if np.ma.is_masked(xdata):
        raise ValueError(
            'xdata has masked entries; pass xdata.filled(np.nan) with nan_policy="omit"'
        )
    if np.ma.is_masked(sigma):
        sigma = np.ma.filled(sigma.astype(float), np.inf)
    is_masked = np.ma.getmaskarray(ydata) if np.ma.is_masked(ydata) else None
    ydata = np.asarray(np.ma.filled(ydata, 0) if np.ma.is_masked(ydata) else ydata, float)
    if is_masked is None:
        return xdata, ydata, sigma
    if np.size(sigma) not in (1, ydata.size):
        raise ValueError("ydata has masked entries, so sigma cannot be a covariance matrix")
    own = np.ravel(1.0 if sigma is None else sigma)
    return xdata, ydata, np.where(is_masked.ravel(), np.inf, own)


def _of_kept(sigma: Any, kept: np.ndarray) -> Any:
    """The sigma of the points in the mask `kept`."""
    if not np.ndim(sigma) or np.size(sigma) == 1:
        return sigma
    sigma = np.asarray(sigma, float)
    if sigma.shape in (kept.shape, (kept.size,)):
        return sigma.ravel()[kept.ravel()]
    if sigma.shape != (kept.size, kept.size):
        raise ValueError(f"sigma has shape {sigma.shape}, but ydata has {kept.shape}")
    return sigma[np.ix_(kept.ravel(), kept.ravel())]
