"""A problem as an optimizer sees it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.box import Box, ScaledBox, farthest
from jaxpso._core.encoding import Encoding
from jaxpso._evaluate.evaluation import Evaluation, Request
from jaxpso._util import checks, precision
from jaxpso._util.trees import Layout, PyTree, in_float64

BOUNDS = ("lower", "upper", "start_lower", "start_upper", "integrality")
_KINDS: tuple[str, ...] = ("layout", "noisy", "constrained", "in_python", "residuals", "scaled")
_KINDS += ("maximize", "n_objectives", "front_size", "encoding")


@jax.tree_util.register_pytree_node_class
class ProblemView:
    """The `problem` that a variant gets: the box, the sizes and the kinds, without the functions.

    Its points are flat vectors, which the variant evaluates through its ledger.
    """

    _STATIC: tuple[str, ...] = _KINDS  # the other attributes are children of the PyTree node

    layout: Layout
    noisy: bool
    constrained: bool
    in_python: bool  # some function comes from `from_python`, so there are no derivatives
    residuals: bool  # it is a fit, whose value is a sum of squares
    maximize: bool | tuple[bool, ...]  # for all objectives or for each; a variant then sees -f
    n_objectives: int
    front_size: int
    encoding: Encoding | None  # of a space with more than plain numbers
    scaled: bool  # lengths are in widths of the start region, as a bound may be infinite
    lower: PyTree
    upper: PyTree
    start_lower: PyTree
    start_upper: PyTree
    integrality: PyTree
    objective: Any  # what answers its requests: an `Objective`, or `Outside`

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.layout.dim

    @property
    def signs(self) -> np.ndarray:
        """-1 for each objective that the user maximises, and 1 for the others."""
        return np.where(np.broadcast_to(self.maximize, self.n_objectives), -1, 1)

    @property
    def box(self) -> Box:
        """Where particles may go. Each whole number owns a cell of width 1."""
        return self.search_box()

    @property
    def start_box(self) -> Box:
        """The box in which the first points are drawn, in flat coordinates."""
        return self.flat_box(*self.start_bounds)

    @property
    def start_bounds(self) -> tuple[PyTree, PyTree]:
        lower = self.lower if self.start_lower is None else self.start_lower
        return lower, self.upper if self.start_upper is None else self.start_upper

    @property
    def integer(self) -> Array | None:
        """The mask of the coordinates that are rounded, if there is one."""
        return None if self.integrality is None and self.encoding is None else self.are_rounded()

    def are_rounded(self, xp: Any = jnp) -> Any:
        found = xp.zeros(self.dim, bool)
        if self.integrality is not None:
            found = self.layout.ravel(self.integrality, xp) != 0
        return found if self.encoding is None else found | self.encoding.are_logs(self.dim)

    def search_box(self, xp: Any = jnp) -> Box:
        """`box`, which NumPy gives in float64."""
        walls = self.flat_box(self.lower, self.upper, xp)
        if not self.scaled:
            return walls
        walls = Box(*(xp.clip(wall, -farthest(), farthest()) for wall in walls))
        return ScaledBox.of(walls, self.flat_box(*self.start_bounds, xp))

    def flat_box(self, lower: PyTree, upper: PyTree, xp: Any = jnp) -> Box:
        lower, upper = self._flat_bounds(lower, upper, xp)
        if self.integrality is None:
            return Box(lower, upper)
        whole = self.layout.ravel(self.integrality, xp) != 0
        lower = xp.where(whole, xp.ceil(lower) - 0.5, lower)
        return Box(lower, xp.where(whole, xp.floor(upper) + 0.5, upper))

    def rounded(self, x: Any, xp: Any = jnp) -> Any:
        """The flat points that are evaluated for the positions `x`."""
        found = x
        if self.integrality is not None:
            lower, upper = self._flat_bounds(self.lower, self.upper, xp)
            whole = self.layout.ravel(self.integrality, xp)
            nearest = xp.clip(xp.round(x), xp.ceil(lower), xp.floor(upper))
            found = xp.where(whole != 0, nearest, x).astype(x.dtype)
        return found if self.encoding is None else self.encoding.rounded(x, found, xp)

    def decode(self, x: Array, xp: Any = jnp) -> PyTree:
        """As `rounded`, in the structure of the user's points."""
        return self.layout.unravel(self.rounded(x, xp))

    def evaluate(self, request: Request) -> Evaluation:
        """For the ledger, which counts the evaluations."""
        return self.objective.answer(request)

    def view(self, objective: Any = None) -> "ProblemView":
        """A view whose requests go to `objective`, or else where they go now.

        It holds nothing else of the user's, so that one program serves all problems of its shape.
        """
        view = object.__new__(ProblemView)
        vars(view).update({name: getattr(self, name) for name in (*BOUNDS, *_KINDS)})
        view.lower, view.upper = self._held(self.lower, self.upper)
        for name in ("start_lower", "start_upper") if view.lower is not self.lower else ():
            if (start := getattr(self, name)) is not None and not checks.is_traced(start):
                setattr(view, name, jax.tree.map(np.clip, start, view.lower, view.upper))
        view.objective = self.objective if objective is None else objective
        return view

    def flattened(self) -> "ProblemView":
        """A view whose points are vectors, and so one array each whatever their structure."""
        view = self.view()
        for name in BOUNDS:
            if (bound := getattr(view, name)) is not None:
                setattr(view, name, self.layout.ravel(bound, np))
        view.layout = Layout.of(view.lower)
        return view

    def _held(self, lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
        """Bounds that the present precision holds. A space keeps its values inside by itself."""
        if in_float64() or getattr(self, "space", None) is not None:
            return lower, upper
        if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((lower, upper))):
            return lower, upper
        held = precision.inwards(self.layout.ravel(lower, np), self.layout.ravel(upper, np))
        return self.layout.unravel(held[0]), self.layout.unravel(held[1])

    def _flat_bounds(self, lower: PyTree, upper: PyTree, xp: Any) -> tuple[Any, Any]:
        lower, upper = (lower, upper) if xp is np else self._held(lower, upper)
        return self.layout.ravel(lower, xp), self.layout.ravel(upper, xp)

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], tuple[Any, ...]]:
        children = dict(vars(self))
        return (children,), tuple(children.pop(name) for name in self._STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Any:
        problem = object.__new__(cls)
        vars(problem).update(children[0], **dict(zip(cls._STATIC, static, strict=True)))
        return problem
