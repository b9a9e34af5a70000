"""A program never outlives what it was compiled from."""

import functools
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxpso
from jaxpso._compile import cache
from jaxpso.parts import Swarm, Variant

NOW = {}  # what the code below reads
DATA = np.zeros(2)
VISIT = Swarm.visit


@jax.custom_jvp
def square(x):
    return x**2


square.defjvps(lambda dx, _, x: NOW["jvp"] * 2 * x * dx)


@jax.custom_vjp
def bend(x):
    return jnp.cosh(x)


bend.defvjp(lambda x: (jnp.cosh(x), x), lambda x, dy: (NOW["vjp"] ** 2 * jnp.sinh(x) * dy,))


def f(x):
    return jnp.sum(square(x - DATA) + bend(x - NOW["constant"]))


class Downhill(Variant):
    def generation(self, swarm, problem):
        _, slope = swarm.ledger.differentiate(problem, swarm.g, swarm.ledger.fg)
        return swarm.visit(problem, problem.box.clip(swarm.x / 2 - NOW["variant"] * slope / 9))


VARIANTS = {
    "own": lambda: Downhill(n_particles=4),
    "pso": lambda: jaxpso.pso(n_particles=4, inertia=NOW["variant"] / 2),
}
EDITS = ["constant", "data", "jvp", "vjp", "variant", "part"]


def solve(name, execution):
    DATA[:] = NOW["data"]
    with pytest.MonkeyPatch.context() as patch:
        if (factor := NOW["part"]) != 1:
            patch.setattr(Swarm, "visit", lambda s, p, x, **k: VISIT(s, p, factor * x, **k))
        keywords = {"lower": -2, "upper": 2, "dim": 2, "max_evals": 24, "execution": execution}
        return jax.device_get(jaxpso.run(VARIANTS[name](), f, 0, 1, **keywords).state)


@functools.cache
def without_caches(name, execution, code):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPSO_CACHE", "off")
        patch.setattr(cache, "COMPILED", cache.Cache(48, 16))
        patch.setattr(cache, "TRACED", cache.Cache(32, 8))
        return solve(name, execution)


@pytest.mark.parametrize(("name", "execution"), [("own", "apart"), ("own", "fused"), ("pso", None)])
@settings(max_examples=2, phases=[Phase.generate])
@given(st.permutations(EDITS), st.lists(st.booleans(), min_size=6, max_size=6))
def test_warm_caches_give_the_result_of_none_after_random_edits(name, execution, edits, restarts):
    """Each part of the code is edited once, in a random order, and at last all is undone."""
    NOW.update(dict.fromkeys(EDITS, 1.0))
    first = solve(name, execution)
    for edit, restart in zip(edits, restarts, strict=True):
        NOW[edit] = 0.5
        if restart:  # only the programs on disk are left
            cache.clear()
        expected = without_caches(name, execution, tuple(NOW.values()))
        chex.assert_trees_all_equal(solve(name, execution), expected)
    assert expected.best_f != first.best_f
    NOW.update(dict.fromkeys(EDITS, 1.0))
    chex.assert_trees_all_equal(solve(name, execution), first)


def in_new_processes(folder, *scripts):
    environment = os.environ | {"JAXPSO_CACHE": str(folder)}
    commands = ([sys.executable, "-c", f"import jax, jaxpso\n{script}"] for script in scripts)
    return [float(subprocess.check_output(command, env=environment)) for command in commands]


def test_a_patch_does_not_reach_a_later_process(tmp_path):
    run = "print(jaxpso.run('pso', jaxpso.functions.sphere(2), 0, 1, max_evals=2000).fun)"
    patch = "jaxpso.parts.Swarm.velocity = lambda swarm, *_, **__: 0 * swarm.v\n"
    patched, later = in_new_processes(tmp_path, patch + run, run)
    assert later < 0.01 < patched


def test_a_stored_program_finds_lapack_loaded(tmp_path):
    run = """
def f(x):
    return (jax.numpy.linalg.qr(x.reshape(2, 2) + 3 * jax.numpy.eye(2), mode="raw")[0] ** 2).sum()
print(jaxpso.run("pso", f, 0, 1, max_evals=200, lower=-1, upper=1, dim=4).fun)
"""
    first, second = in_new_processes(tmp_path, run, run)
    assert first == second
