"""A cell: one variant on one function in one dimension, as one batched run."""

import dataclasses
import functools
import json
from typing import Any

from jaxpso._core.problem import Problem
from jaxpso._evaluate.python_function import from_python
from jaxpso._util.sources import digest
from jaxpso.functions import catalog
from jaxpso.parts import Variant
from jaxpso.store import descriptions, migrations
from jaxpso.study import _modules
from jaxpso.variants import REGISTRY


@dataclasses.dataclass(frozen=True)
class Function:
    """A test function, or the user's `module:function`, and what to do to it."""

    name: str
    shifted: Any = False
    rotated: Any = False
    python: bool = False
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)  # of Problem
    folder: str = ""  # where the user's module may be

    def build(self, dim: int, seed: int) -> Problem:
        if ":" not in self.name:
            problem = catalog.by_name(self.name, dim, **self.keywords)
        elif isinstance(found := self._imported, Problem):
            problem = found.replace(**self.keywords)
        elif {"lower", "upper"} <= self.keywords.keys():
            f = from_python(found, keep_trials=False) if self.python else found
            problem = Problem(f, dim=dim, **self.keywords)
        else:
            problem = self._call_factory(found, dim).replace(**self.keywords)
        if problem.dim != dim:
            raise ValueError(f"{self.name} has {problem.dim} coordinates, but dims asks for {dim}")
        if problem.maximize:
            raise ValueError(f"a study compares errors, so {self.name} must minimise; negate its f")
        return catalog.transformed(problem, seed, self.shifted, self.rotated)

    @functools.cached_property
    def _imported(self) -> Any:
        """Once for a study, so that an edit while it runs cannot reach only some of its cells."""
        return _modules.load("function", self.name, self.folder)

    def _call_factory(self, factory: Any, dim: int) -> Problem:
        advice = (
            f"{self.name} is not a Problem or a function from dim to a Problem; if it is an "
            f'objective, write {{name = "{self.name}", lower = -5, upper = 5}}'
        )
        try:
            problem = factory(dim)
        except Exception as error:
            raise ValueError(f"{advice} (it raised {error!r})") from error
        if not isinstance(problem, Problem):
            raise ValueError(advice)
        return problem


@dataclasses.dataclass(frozen=True)
class Cell:
    variant_label: str
    function_label: str
    variant: Variant
    function: Function
    dim: int
    runs: int
    max_evals: int
    seed: int
    precision: str = "float64"
    record: str | None = None  # a field of the state to keep with the history
    sweep: str | None = None  # cells that share this, and a function, run under one vmap
    variant_source: str | None = None  # the `module:name` of a variant of the user's
    # It stands for a cell that these earlier revisions of their variants stored.
    revisions: tuple[tuple[type[Variant], int], ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """What names its file. Defaults are left out, as a later release may add options."""
        given = descriptions.of_variant(self.variant)
        for kind, revision in self.revisions:
            given = migrations.at_revision(given, self.variant, kind, revision)
        known = self.variant.name in REGISTRY
        defaults = descriptions.of_variant(REGISTRY[self.variant.name]()) if known else {}
        defaults |= {"name": None, "revision": 0}
        parts = ("name", "shifted", "rotated", "python", "keywords")
        function = {name: value for name in parts if (value := getattr(self.function, name))}
        sizes = ("dim", "runs", "max_evals", "seed", "precision", "record")
        return {
            "variant": {k: v for k, v in given.items() if k not in defaults or v != defaults[k]},
            "function": {k: descriptions.describe(v) for k, v in function.items()},
            **{name: getattr(self, name) for name in sizes},
        } | ({"variant_source": self.variant_source} if self.variant_source else {})

    @functools.cached_property
    def file_name(self) -> str:
        settings = json.dumps(self.settings, sort_keys=True).encode()
        return f"{digest(settings)}.npz"

    def __str__(self) -> str:
        return f"{self.variant_label} on {self.function_label}, D = {self.dim}"
