"""The forms that large swarms take give what the plain ones give, without N x N work."""

import math

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxpso
from jaxpso._compile import graph
from jaxpso._core import variant as contract
from jaxpso._util import kernels, platforms
from jaxpso.methods.annealing import opening
from jaxpso.parts import Archive, Rng, Score, niching, pareto, topologies
from jaxpso.variants import REGISTRY
from tests.variants.test_pareto import on_a_sphere, with_ties

N = 8192
RNG = Rng.from_key(jax.random.key(0))

# A variant's name, its number of objectives, and its options.
CASES = [(name, 1, {}) for name in REGISTRY]
CASES += [(name, m, {}) for name in ("auto", "nsga2", "smpso", "cmopso") for m in (2, 3)]
CASES += [
    ("ncopso", 1, {"topology": "von_neumann"}),
    ("swpso", 1, {"stepwise_learning": False}),
    ("swpso", 1, {"sequential": True}),
]
# docs/performance.md says why these take a time of N x N.
DEMANDED = [
    ("fdr", 1, {}),
    ("rlpso", 1, {}),
    ("swpso", 1, {"sequential": True}),
    ("nsga2", 3, {}),
    ("smpso", 3, {}),
    ("cmopso", 3, {}),
]


def operations(jaxpr, passes=1):
    """Each operation's largest array, and how often it runs. A `while` counts as one pass."""
    for equation in jaxpr.eqns:
        inner_jaxprs = graph.inner_jaxprs(equation)
        for inner in inner_jaxprs:
            yield from operations(inner, passes * equation.params.get("length", 1))
        if inner_jaxprs:
            continue
        arrays = [*equation.invars, *equation.outvars]
        if equation.primitive.name in ("gather", "dynamic_slice"):
            arrays = equation.outvars
        if equation.primitive.name == "dynamic_update_slice":
            arrays = equation.invars[1:]
        yield max(math.prod(array.aval.shape) for array in arrays), passes


@pytest.mark.parametrize("case", CASES, ids=str)
def test_only_the_named_variants_work_on_all_pairs(case, monkeypatch):
    """No operation may touch N / 8 numbers for each particle, at once or in a `scan`."""
    monkeypatch.setattr(platforms, "FORCED", "cpu")
    name, m, options = case
    variant = REGISTRY[name](n_particles=N, **options)
    f = jnp.sum if m == 1 else lambda x: x[:m]
    problem = jaxpso.Problem(f, -1.0, 1.0, 3, n_objectives=m, constraints=lambda x: x[0])

    def first_generation(key):
        return contract.step(variant, problem, contract.start(variant, problem, key, 10**8, None))

    found = list(operations(jax.make_jaxpr(first_generation)(jax.random.key(0)).jaxpr))
    limit = N * N // 8
    assert max(size for size, _ in found) <= limit
    work = max(size * passes for size, passes in found)
    assert (work > limit) == (case in DEMANDED)


@pytest.fixture
def assert_same_forms(monkeypatch):
    """Check that a function of a few points gives the same when they are treated as many."""

    def check(function):
        expected = jax.jit(lambda: function())()
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "_FEW_POINTS", 4)
            patch.setattr(kernels, "_PAIRS_AT_ONCE", 500)
            patch.setattr(topologies, "LARGEST_MATRIX", 4)
            found = jax.jit(lambda: function())()
        np.testing.assert_allclose(found, expected, rtol=1e-12)

    return check


def scores(n, m):
    """Scores with ties, equal violations, zeros of both signs, and failures."""
    f = with_ties(m, n, m)
    f[:2] = np.array([[0.0], [-0.0]])
    f[2:4] = np.nan
    violation = np.maximum(with_ties(0, n, 1)[:, 0] - 3, 0)
    return Score.of_outputs(jnp.asarray(f), jnp.asarray(violation), True)


@pytest.mark.parametrize(
    ("m", "forms"), [(1, "cpu"), (2, "cpu"), (2, "gpu"), (3, "cpu"), (3, "gpu")]
)
def test_ranks_by_sorting(m, forms, assert_same_forms, monkeypatch):
    monkeypatch.setattr(platforms, "FORCED", forms)
    enough = jnp.array([1, 25, 50, 61])
    assert_same_forms(lambda: jax.vmap(lambda count: pareto.ranks(scores(61, m), count))(enough))


def test_crowding_by_sorting(assert_same_forms):
    f = jnp.asarray(with_ties(0, 61, 2))
    assert_same_forms(lambda: pareto.crowding(f, jnp.arange(61) % 4))


def test_niching_in_chunks(assert_same_forms):
    f = jnp.asarray(on_a_sphere(0, 61, 3)).at[50:].set(0.5)
    kind = jnp.arange(61) % 6
    assert_same_forms(lambda: niching.niched(RNG, f, kind == 0, kind > 1, 30))


@pytest.mark.parametrize("m", [2, 3])
def test_thinning_by_distance_without_a_matrix(m, assert_same_forms):
    f = jnp.asarray(on_a_sphere(0, 61, m))
    f = f.at[50:].set(f[3])
    live = jnp.arange(61) % 7 > 0
    sizes = jnp.array([2, 20, 48])
    assert_same_forms(
        lambda: jax.vmap(lambda size: pareto.thinned(f, live, size, pareto.by_distance))(sizes)
    )


@pytest.mark.parametrize("name", topologies.TOPOLOGIES)
def test_compact_links(name, assert_same_forms):
    """The grid of 22 has two rows, so that the neighbours above and below are the same."""

    def read_links():
        links = topologies.TOPOLOGIES[name](RNG, 22)
        mean = topologies.mean_of_informants(links, RNG.uniform("x", (22, 2)))
        return jnp.column_stack([topologies.best_informant(links, scores(22, 1)), mean])

    assert_same_forms(read_links)


def test_the_best_of_groups_and_of_candidates(assert_same_forms):
    def find_best():
        score = scores(22, 1)
        in_group = topologies.best_in_group(RNG.integers("group", (22,), 5), score)
        among = topologies.best_among(RNG.integers("candidates", (3, 22), 22), score)
        return jnp.stack([in_group, among])

    assert_same_forms(find_best)


@pytest.mark.parametrize(("m", "size"), [(1, 600), (2, 200), (2, 600), (3, 600)])
def test_an_archive_with_room_keeps_the_first_of_each_nondominated_row(m, size):
    """A size of 200 takes its chunks by all pairs, and one of 600 by sorting."""
    random = np.random.default_rng(m)
    f = np.round(8 * on_a_sphere(m, 3000, 3)[:, :m] + random.random((3000, m)))
    f[:, -1] -= f[:, :-1].sum(axis=1)
    wanted = random.random(3000) < 0.9
    numbers = np.arange(3000.0)[:, None]
    archive = Archive.empty(size, jnp.zeros(1), m)
    for rows in np.split(np.arange(3000), 2):
        archive = jax.jit(Archive.offered)(archive, numbers[rows], f[rows], wanted[rows])
    distinct, first = np.unique(f[wanted], axis=0, return_index=True)
    is_best = (distinct <= distinct[:, None]).all(axis=2).sum(axis=1) == 1
    expected = np.flatnonzero(wanted)[first[is_best]]
    assert sorted(archive.x[archive.live, 0].tolist()) == sorted(expected)


def test_chunks_fill_an_archive_as_well_as_one_thinning_in_each_run():
    f = jnp.asarray(on_a_sphere(0, 1000, 2))
    wanted = np.arange(1000) < np.array([[1000], [10]])
    empty = Archive.empty(30, jnp.zeros(2), 2)
    archives = jax.jit(jax.vmap(lambda mask: empty.offered(f, f, mask)))(wanted)
    assert archives.live.sum(axis=1).tolist() == [30, 10]
    at_once = jax.jit(lambda: pareto.thinned(f, wanted[0], 30, pareto.by_volume))()
    volume = moocore.hypervolume(archives.f[0], ref=1.1)
    assert volume == pytest.approx(moocore.hypervolume(f[at_once], ref=1.1), rel=0.005)


def test_annealing_finds_the_known_rows_of_a_large_batch():
    x, known = np.random.default_rng(0).integers(0, 12, (2, 600, 3)).astype(float)
    expected = (x[:, None] == known).all(axis=2).any(axis=1)
    np.testing.assert_array_equal(opening._are_among(jnp.asarray(x), jnp.asarray(known)), expected)
