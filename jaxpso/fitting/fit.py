"""What `least_squares` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.parameters import Parameters
from jaxpso._util import checks
from jaxpso._util.trees import PyTree, pytree_dataclass
from jaxpso.fitting import report
from jaxpso.fitting.agreement import are_tied
from jaxpso.results.optima import Optima, are_same, grouped
from jaxpso.results.result import Result


@pytree_dataclass
class Fit:
    """The best fit with its uncertainties. `print(fit)` gives a table, with any warnings below it.

    It is a PyTree. Under `vmap` its arrays get a first axis, and `fit[i]` is the fit of one data
    set. Vectors and matrices follow `names`.

    Args:
        result: The `Result` of the runs.
        covariance: In the parameters' own units. Where it has no meaning, so has `stderr`.
        residuals: At `x`, divided by `sigma`.
        dof: The degrees of freedom: the residuals, less the parameters that were estimated.
        on_bound, on_constraint: The parameters that a wall holds, or an inequality.
        undetermined: Those that the data do not fix, alone or in some combination.
        is_minimum: False if the slopes at `x` are not zero, as when the search had not finished.
    """

    result: Result
    covariance: Any
    residuals: Any
    dof: Any
    on_bound: Any
    on_constraint: Any
    undetermined: Any
    is_minimum: Any
    _exceeds_range: Any  # for each parameter, whether its standard error does
    _is_flat: Any  # for each parameter, whether the residuals do not change with it at `x`
    _is_rough: Any  # the model's slopes are unsure
    _resolution: Any  # of each coordinate, in box widths
    _parameters: Parameters

    @property
    def x(self) -> PyTree:
        """The parameters of the best fit, in the containers in which they were given."""
        return self.result.x

    @property
    def fun(self) -> Any:
        """The sum of squares at `x`, or of the losses."""
        return self.result.fun

    @property
    def names(self) -> list[str]:
        """The names of the parameters, in the order in which they were written."""
        return self._parameters.names

    @property
    def stderr(self) -> PyTree:
        """The standard errors, shaped like a point.

        One is inf if the parameter is undetermined, 0 if it is pinned, and NaN if it is on a bound
        or a constraint, or is a whole number.
        """
        return self.as_point(self._errors)

    @property
    def correlation(self) -> Any:
        """NaN for a parameter whose standard error is not a positive number."""
        xp, errors = self._xp, self._errors
        errors = xp.where((errors > 0) & (errors < np.inf), errors, np.nan)
        with np.errstate(invalid="ignore"):
            return xp.clip(self.covariance / errors[..., None] / errors[..., None, :], -1, 1)

    @property
    def optima(self) -> Optima:
        """The distinct fits that the runs found, best first, told apart by standard errors."""
        self._require_single("optima")
        x, widths = self.result.flat_points(), np.asarray(self.result.widths[0])
        resolution = np.minimum(self._resolution, 0.01) * widths
        is_loose = np.zeros(x.shape[1], bool)
        is_loose[self._parameters.coordinates] = self.undetermined
        is_best = are_tied(self.result)

        def matches(run: int, bests: np.ndarray) -> np.ndarray:
            is_level = is_loose & (is_best[bests] & is_best[run])[:, None]
            return are_same(x[run], x[bests], resolution, is_level)

        return grouped(self.result, matches)

    @property
    def alternatives(self) -> Optima:
        """The other optima that are as good as the best, such as one with two rates exchanged."""
        is_best = are_tied(self.result)
        return Optima(each for each in self.optima[1:] if is_best[each.runs[0]])

    def as_point(self, values: Any) -> PyTree:
        """A vector that follows `names` as a point, or a matrix as a point of points."""
        if jnp.ndim(values) - jnp.ndim(self.dof) == 1:
            return self._parameters.shaped(values)
        columns = self._parameters.shaped(self._xp.swapaxes(values, -1, -2))
        axis = jnp.ndim(self.dof)
        return jax.tree.map(
            lambda a: self._parameters.shaped(self._xp.moveaxis(a, axis, -1)), columns
        )

    def plot(self, against: Any = None, axes: Any = None) -> Any:
        """Draw the residuals and the correlations, and return the two axes.

        Args:
            against: A number for each residual, such as its time. The default is its index.
            axes: Two of Matplotlib's, to draw on.
        """
        self._require_single("plot")
        return report.plot(self, against, axes)

    def __getitem__(self, index: Any) -> "Fit":
        if not jnp.ndim(self.dof):
            raise TypeError("only a Fit from under vmap has entries; its parameters are in .x")
        if isinstance(index, int) and not -len(self.dof) <= index < len(self.dof):
            raise IndexError(f"there are {len(self.dof)} fits, so there is no fit {index}")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not hasattr(self.dof, "ndim"):
            return f"Fit(dof={self.dof!r})"
        return report.of_many(self) if self.dof.ndim else report.Table.of(self).text()

    def _repr_html_(self) -> str | None:
        return None if jnp.ndim(self.dof) else report.Table.of(self).html()

    @property
    def _xp(self) -> Any:
        return np if isinstance(self.covariance, np.ndarray) else jnp

    @property
    def _errors(self) -> Any:
        return self._xp.sqrt(self._xp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _require_single(self, name: str) -> None:
        if checks.is_traced(self) or jnp.ndim(self.dof):
            raise TypeError(f"{name} is for one finished fit; after jit or vmap, use fit[i].{name}")
