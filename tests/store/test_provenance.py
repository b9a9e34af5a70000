"""Stored runs belong to one question, and stay valid when the software around it changes."""

import argparse
import collections
import dataclasses
import functools
import importlib
import json
import shutil
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import interpolate, sparse, stats

import jaxpso
from jaxpso import Problem, Search, from_python
from jaxpso.store import provenance
from jaxpso.store.provenance import Provenance
from tests.fixtures import upgraded
from tests.fixtures.released import write_7e14dfa as write

SOURCE = """
import functools, jax, jax.numpy as jnp, numpy as np
from jaxpso.parts import Variant, bounds
SCALE = {scale}
UNUSED = {unused}
def helper(x, power={power}):
    return x {sign} 1 ** power
class Model:
    offset = {offset}
    @property
    def shift(self):
        return self.offset * {factor}
@functools.cache
def cached():
    return {cached}
def f(x):
    \"\"\"{unused}\"\"\"
    return (SCALE * helper(x) ** 2).sum() + Model().shift + cached()
class Mine(Variant):
    def generation(self, s, problem):
        return s.move(problem, s.velocity(0.5 * SCALE, 1, 1, guide=s.g), 0.5, bounds.reflect)
"""
FIRST = {"scale": 1, "unused": 0, "power": 1, "sign": "+", "offset": 1, "factor": 1, "cached": 1}


def cell(**changes):
    """As a notebook runs a cell."""
    names = {"__name__": "__main__"}
    exec(SOURCE.format(**FIRST | changes), names)
    return names


def verdict(old, new, variants=("pso", "pso")):
    first, second = (
        Provenance(jaxpso.variants.resolve(variant), problem)
        for variant, problem in zip(variants, (old, new), strict=True)
    )
    return second.compare({}, json.loads(json.dumps(first.code())))


def boxed(f, *args, **keywords):
    return Problem(f, -30, 30, 2, args, **keywords)


def refusal_of(solve):
    with pytest.raises(ValueError, match="another call") as caught:
        solve()
    return str(caught.value)


@pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])
@pytest.mark.parametrize("edit", [name for name in FIRST if name not in ("unused", "power")])
def test_an_edit_to_anything_that_f_reaches_shows(wrap, edit):
    old, new = (
        boxed(wrap(names["f"])) for names in (cell(), cell(**{edit: "-" if edit == "sign" else 2}))
    )
    assert verdict(old, new).difference
    assert verdict(old, boxed(wrap(cell(unused=5)["f"]))).difference is None


class Simulator:
    def __init__(self, c):
        self.c, self.calls = c, 0

    def __call__(self, x):
        self.calls += 1
        return ((x - self.c) ** 2).sum()


@dataclasses.dataclass(slots=True)
class Slotted:
    c: float


@pytest.mark.parametrize(
    "holder",
    [
        Simulator,
        Slotted,
        lambda c: Simulator(c).__call__,
        lambda c: lambda: c,
        lambda c: lambda x=c: x,
        lambda c: functools.partial(np.add, c),
        lambda c: sparse.csr_array(c * np.eye(2)),
        lambda c: pd.DataFrame({"a": [1.0] * 500 + [c] + [1.0] * 500, "b": "text"}),
        lambda c: interpolate.CubicSpline([0, 1, 2], [0, c, 0]),
        lambda c: {"deep": [{(1, 2): {c}}]},
        lambda c: [Slotted(k * c) for k in range(100)],
        lambda c: np.ma.array([1, 2], mask=[c > 2, False]),
        lambda c: jax.jit(lambda x: x * c),
        lambda c: jax.random.key(int(c)),
        lambda c: Path(f"data{c}"),
        lambda c: jaxpso.functions.shifted(jaxpso.functions.sphere(2), int(c)),
        lambda c: argparse.Namespace(rate=c),
        lambda c: collections.namedtuple("Settings", "rate")(c),
        lambda c: stats.norm(c),
    ],
)
def test_whatever_holds_a_number_is_looked_into(holder):
    one, again, other = (boxed(from_python(np.dot), holder(c)) for c in (1.0, 1.0, 3.0))
    assert verdict(one, again).difference is None
    assert verdict(one, other).difference


def test_the_state_of_a_generator_does_not_count():
    """A noisy function seldom has the same one again, and its mean does not depend on it."""
    old, new = (boxed(from_python(np.dot), np.random.default_rng(), noisy=True) for _ in range(2))
    assert verdict(old, new).difference is None


def test_the_users_modules_count_however_they_are_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imports_late(x):
        import own_settings

        return own_settings.C

    records = []
    for c in (1, 22):
        (tmp_path / "own_settings.py").write_text(f"C = {c}")
        module = importlib.import_module("own_settings")
        functions = imports_late, lambda x, module=module: module.C
        now = [Provenance(jaxpso.pso(), boxed(from_python(f))) for f in functions]
        records = records or [each.code() for each in now]
        found = [
            bool(each.compare({}, old).difference) for each, old in zip(now, records, strict=True)
        ]
        assert found == [c != 1] * 2
        del sys.modules["own_settings"]


def well(c):
    """Two of these agree nearly everywhere."""
    return lambda x: 1e-3 * jnp.sum(x**2) - jnp.exp(-jnp.sum((x - c) ** 2))


def solve(problem, folder, variant="pso", **keywords):
    return jaxpso.run(variant, problem, 0, 1, **{"max_evals": 4000} | keywords, checkpoint=folder)


def test_a_checkpoint_refuses_another_objective_also_after_an_upgrade(tmp_path, monkeypatch):
    first = solve(boxed(well(-1.0)), tmp_path)
    with pytest.raises(ValueError, match="computes something else"):
        solve(boxed(well(-3.0)), tmp_path)
    manifest = json.loads((tmp_path / "jaxpso.json").read_text())
    manifest["identity"]["traces"]["problem"]["digest"] = "by an earlier JAX"
    monkeypatch.setattr(provenance, "_software", lambda: "a later JAX")
    for stored in (manifest, {"format": 1, "settings": manifest["settings"]}):
        (tmp_path / "jaxpso.json").write_text(json.dumps(stored))
        assert solve(boxed(well(-1.0)), tmp_path).fun == first.fun
        with pytest.raises(ValueError, match="f at its best point was"):
            solve(boxed(well(-3.0)), tmp_path)


@pytest.mark.parametrize("name", upgraded.CALLS)
def test_what_other_versions_of_python_and_jax_stored_is_not_stale(name, tmp_path):
    folder = shutil.copytree(upgraded.STORED / name, tmp_path / name)
    files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    upgraded.CALLS[name](folder, centre=0.25)
    assert {path: path.read_bytes() for path in files} == files
    with pytest.raises(ValueError, match="another call"):
        upgraded.CALLS[name](folder, centre=0.5)


@pytest.mark.parametrize("noisy", [False, True])
def test_state_that_the_function_itself_changes_does_not_count(noisy, tmp_path):
    simulator = Simulator(1.0)

    def again(budget):
        return solve(boxed(from_python(simulator), noisy=noisy), tmp_path, max_evals=budget)

    for budget in (40, 80, 80):
        again(budget)
    assert simulator.calls == 80 + (0 if noisy else 2 * 3)  # each way back in checks three points
    simulator.c = 2.0
    assert ("f.c has changed" if noisy else "f at its best point") in refusal_of(lambda: again(80))


def test_what_cannot_be_inspected_is_checked_by_value_and_a_version_overrules_that(tmp_path):
    lock = threading.Lock()

    def again(**keywords):
        f = from_python(lambda x: lock.locked() + x[0])
        return solve(boxed(f, **keywords), tmp_path, max_evals=40)

    first = again()
    assert again().fun == first.fun
    with lock:
        version = refusal_of(again).split("version=")[1].strip("'")
        assert again(version=version).fun == first.fun
    with pytest.raises(ValueError, match=f"version was '{version}', but is now '2'"):
        again(version=2)


def test_a_version_does_not_vouch_for_data():
    old, new = (boxed(from_python(np.dot), np.full(9, c), version="1") for c in (1.0, 2.0))
    assert "args" in verdict(old, new).difference


@pytest.mark.parametrize(
    "variant",
    [
        lambda c: cell(scale=c)["Mine"](),
        lambda c: jaxpso.pso(inertia=lambda t: jnp.where(abs(t - 0.5) < 0.1, c, 0.7)),
        lambda c: jaxpso.polish("pso", optax.adam(optax.piecewise_constant_schedule(1, {9: c}))),
    ],
)
def test_a_variant_with_code_of_yours_is_what_it_traces_to(variant):
    sphere = jaxpso.functions.sphere(2)
    assert verdict(sphere, sphere, (variant(1.0), variant(1.0))).difference is None
    assert verdict(sphere, sphere, (variant(1.0), variant(0.5))).difference


def test_an_option_that_came_later_had_its_default(tmp_path):
    stored = Path(write.__file__).with_name("7e14dfa") / "swpso_checkpoint"
    folder, problem = shutil.copytree(stored, tmp_path / "runs"), Problem(write.bowl, -1, 1, 2)
    variant = jaxpso.swpso(n_particles=6, bounds="reflect")
    with pytest.raises(ValueError, match="variant bounds was fly, but is now reflect"):
        jaxpso.run(variant, problem, 0, 2, max_evals=600, n_records=5, checkpoint=folder)


def test_a_saved_search_knows_its_constraints(tmp_path):
    def below(c):
        return lambda x: x[0] - c

    Search("pso", 0, lower=[0, 0], upper=1, constraints=below(0.5)).save(tmp_path / "search")
    assert not Search.load(tmp_path / "search", constraints=below(0.5)).done
    with pytest.raises(ValueError, match="made with other code"):
        Search.load(tmp_path / "search", constraints=below(0.6))


def test_a_saved_search_calls_its_constraints_again(tmp_path):
    (limit := tmp_path / "limit").write_text("0.5")
    below = from_python(lambda x: x[0] - float(limit.read_text()))
    search = Search("pso", 0, lower=[0, 0], upper=1, constraints=below)
    search.tell(search.ask().sum(axis=1))
    search.save(tmp_path / "search")
    assert Search.load(tmp_path / "search", constraints=below).result().n_evals == 40
    limit.write_text("0.6")
    with pytest.raises(ValueError, match="a constraint at a stored point was"):
        Search.load(tmp_path / "search", constraints=below)
