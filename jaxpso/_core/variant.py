"""The contract: a variant is a PyTree of options with a pure `init` and a pure `step`."""

import dataclasses
import functools
import inspect
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core import eager, float32, options
from jaxpso._core.box import check_inside
from jaxpso._core.seen import Seen
from jaxpso._core.swarm import Swarm, scatter
from jaxpso._core.view import ProblemView
from jaxpso._util import checks
from jaxpso._util.kernels import full_precision
from jaxpso._util.trees import Layout, PyTree, as_arrays


class Traits(NamedTuple):
    """The facts from which the driver decides how to compile a variant and to place its runs.

    Args:
        sequential: It evaluates one point at a time.
        local_search: It now and then evaluates a few points at a time, as a line search does.
        staged: It is several methods in turn. It has many small kernels, takes long to compile,
            and its runs are seldom in the same stage.
        branching: Its runs take different branches in most generations.
        gradients: It may ask for derivatives.
        several_objectives: It compares points by all objectives, and so can seek a front.
        light: Its generations are many and small, and it compiles quickly.
        inner_loops: It uses `rarely` or `repeat_at_most`, which spare a GPU its waits.
    """

    sequential: bool = False
    local_search: bool = False
    staged: bool = False
    branching: bool = False
    gradients: bool = False
    several_objectives: bool = False
    light: bool = False
    inner_loops: bool = False


@dataclass_transform(kw_only_default=True, frozen_default=True)
class _Options:
    """Makes each subclass a frozen dataclass and a PyTree, with its options checked."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, repr=False, eq=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in static]
        assign = cls.__init__

        @functools.wraps(assign)
        def checked_init(self: Any, *args: Any, **given: Any) -> None:
            if args:
                raise TypeError(f"{self.name} takes options by name, such as n_particles={args[0]}")
            for name in given.keys() - {*static, *traced}:
                known = [field.name for field in fields]
                raise TypeError(checks.unknown(f"{self.name} option", name, known))
            assign(self, **given)
            for field in fields:
                if "check" in field.metadata:
                    value = field.metadata["check"](field.name, getattr(self, field.name))
                    object.__setattr__(self, field.name, value)
            self.check()

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(getattr(self, name) for name in static)

        def unflatten(sizes: tuple[Any, ...], numbers: Any) -> Any:
            self = object.__new__(cls)  # JAX passes placeholders, which no check would accept
            vars(self).update(zip([*static, *traced], [*sizes, *numbers], strict=True))
            return self

        # For help(): the defaults, without the annotations that would bury them.
        keyword = inspect.Parameter.KEYWORD_ONLY
        shown = [inspect.Parameter(f.name, keyword, default=_default(f)) for f in fields]
        itself = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
        vars(checked_init)["__signature__"] = inspect.Signature([itself, *shown])
        cls.__init__ = checked_init  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _default(field: Any) -> Any:
    return inspect.Parameter.empty if field.default is dataclasses.MISSING else field.default


class Variant(_Options):
    """The base of all variants. A subclass declares its options and writes `generation`."""

    name: ClassVar[str] = "variant"
    revision: ClassVar[int] = 0  # of the algorithm
    n_particles: int = options.size(40)

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())
        super().__init_subclass__()

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        shown = (f"{name}={getattr(value, '__name__', value)!r}" for name, value in values.items())
        return f"{self.name}({', '.join(shown)})"

    def init(
        self, key: Any, problem: ProblemView, max_evals: Any = 100_000, x0: PyTree = None
    ) -> Any:
        """Scatter and evaluate the swarm. `x0` is one point, or several stacked, to start from."""
        max_evals, x0 = check_start(self, problem, max_evals, x0)
        return eager.call(start, self, problem, checks.as_key(key), max_evals, x0)

    def step(self, state: Any, problem: ProblemView) -> Any:
        """Advance one generation. Once the budget is spent, nothing more is evaluated."""
        return eager.call(step, self, problem, state)

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        """The algorithm: one generation's moves and evaluations."""
        raise NotImplementedError(f"{type(self).__name__} must define generation(swarm, problem)")

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
        n = self.swarm_size(problem.dim)
        return self.prepare(scatter(problem, key, n, max_evals, self.start_speed(), x0), problem)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Any:
        """Turn the evaluated first swarm into this variant's state."""
        return swarm

    def swarm_size(self, dim: int) -> int:
        """The number of particles in `dim` dimensions."""
        return self.n_particles

    def least_evals(self, dim: int) -> int:
        """The smallest budget that covers the first swarm."""
        return self.swarm_size(dim)

    def start_speed(self) -> Any:
        """The limit of the first velocities, in box widths."""
        vmax = getattr(self, "vmax", None)
        return 0.5 if vmax is None else vmax

    @property
    def traits(self) -> Traits:
        """The facts that decide how a job is checked, compiled and placed, but not its numbers."""
        return Traits()

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        """The variant's traits on this problem, and the most points in one generation."""
        return self.traits, self.swarm_size(problem.dim)

    def variants_by_stage(self, problem: ProblemView) -> dict[int, "Variant"]:
        """For each number from `next_stage_of`, a variant whose generation is right only then.

        A single run is advanced by these, so that it pays for no other stage. They are compiled
        in this order.
        """
        return {0: self}

    def next_stage_of(self, swarm: Any) -> Any:
        """The stage of a run's next generation. The swarm's arrays may be NumPy's."""
        return 0

    def extra_points(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        """On the host: up to `count` flat points, for workers that would wait for the generation.

        Only for a variant whose runs evaluate one batch in a generation.
        """
        return np.zeros((0, seen.problem.dim))

    def resized(self, n_particles: int) -> "Variant":
        """A copy with so many particles."""
        return replace(self, n_particles=n_particles)

    def check(self) -> None:
        """Raise if the options contradict each other."""

    def check_problem(self, problem: ProblemView) -> None:
        """Raise if the variant cannot solve a problem of this kind."""
        if problem.n_objectives > 1 and not self.traits.several_objectives:
            raise ValueError(
                f"{self.name} takes one objective, but n_objectives is {problem.n_objectives}; "
                "use auto, nsga2, smpso or cmopso"
            )

    def recipe(self, problem: ProblemView) -> "Variant":
        """The variant that does the work on this problem. Only `auto` chooses another."""
        return self


@full_precision()
def start(variant: Variant, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
    """`init`, given arguments that have been through `check_start`."""
    return variant.first_state(problem, key, max_evals, x0)


@full_precision()
def step(variant: Variant, problem: ProblemView, state: Any) -> Any:
    """`Variant.step`, as it is traced: new random numbers, a generation, and its stall."""
    after = variant.generation(replace(state, rng=state.rng.next()), problem)
    stall = jnp.where(after.ledger.has_gained_on(state.ledger), 0, state.stall + 1)
    return replace(after, stall=stall)


def check_start(variant: Variant, problem: ProblemView, max_evals: Any, x0: PyTree) -> Any:
    """Check the arguments of `init`. Returns the budget, and `x0` as rows of flat points."""
    if not isinstance(problem, ProblemView):
        raise TypeError(f"problem must be a jaxpso.Problem(f, lower, upper), got {problem!r}")
    if type(problem) is not ProblemView:  # which is of a problem that has been checked
        float32.check_problem(problem)
    variant.check_problem(problem)
    x0 = getattr(problem, "x0", None) if x0 is None else x0
    n = variant.swarm_size(problem.dim)
    if n * problem.dim > (most := checks.MAX_COUNT):
        raise ValueError(f"n_particles x dim must be at most {most:,}, got {n} x {problem.dim}")
    if not checks.is_traced(max_evals):
        max_evals = checks.whole("max_evals", max_evals)
        if max_evals < (least := variant.least_evals(problem.dim)):
            raise ValueError(
                f"max_evals is {max_evals}, but the first swarm alone takes {least} evaluations; "
                "raise max_evals or lower n_particles"
            )
    if x0 is not None and len(x0 := flat_points(problem, x0, "x0")) > n:
        raise ValueError(f"x0 has {len(x0)} points, but n_particles is only {n}")
    return max_evals, x0


def flat_points(problem: ProblemView, points: PyTree, name: str) -> Any:
    """Rows of coordinates in the box, from one point of the user's or from several."""
    if (space := getattr(problem, "space", None)) is not None:
        points = space.coordinates(name, points)
    layout, points = problem.layout, as_arrays(name, points)
    if isinstance(points, list | tuple) and jax.tree.structure(points) != layout.structure:
        points = _stack(points, layout, name)
    given = Layout.of(points)
    leading = given.shapes[0][:1] if given != layout and given.shapes else ()
    if given != Layout(layout.structure, tuple(leading + shape for shape in layout.shapes)):
        raise ValueError(f"{name} has {given}; give one point of {layout}, or several stacked")
    concrete = not checks.is_traced(points)
    rows = layout.ravel(points, np if concrete else jnp).reshape(-1, layout.dim)
    if concrete and not checks.is_traced((problem.lower, problem.upper, problem.integrality)):
        _check_inside(problem, rows, name)
    return rows


def _stack(points: Any, layout: Layout, name: str) -> PyTree:
    if not points or any(Layout.of(point) != layout for point in points):
        raise ValueError(f"{name} has {Layout.of(points)}, but each point must have {layout}")
    xp = jnp if checks.is_traced(points) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *points)


def _check_inside(problem: ProblemView, rows: np.ndarray, name: str) -> None:
    lower, upper = (problem.layout.ravel(end, np) for end in (problem.lower, problem.upper))
    integer = np.zeros(problem.dim, bool)
    if problem.integrality is not None:
        integer = problem.layout.ravel(problem.integrality, np) != 0
    for row in rows:
        slack = check_inside(row, lower, upper, name)
        if (d := checks.first(integer & (np.abs(row - np.rint(row)) > slack))) is not None:
            raise ValueError(f"{name} must be whole at integer coordinate {d}, got {row[d]}")
