"""`find_optima` on functions whose minima are known. Most have D = 2, to share a program."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxpso
from jaxpso._compile.internals import enable_x64

CORNERS = list(itertools.product([-1, 1], [-2, 2]))


def four_wells(x):
    """Its minima are `CORNERS`. It has four saddles between them, and a maximum at the origin."""
    return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 4) ** 2


def find(f, key=0, **keywords):
    defaults = {"lower": -4, "upper": 5, "dim": 2, "max_evals": 1500}
    return jaxpso.find_optima(f, key, **defaults | keywords)


def assert_are(optima, expected, atol=1e-6):
    """Each expected point is listed once, and nothing else is."""
    assert len(optima) == len(expected), optima
    distances = cdist([each.x for each in optima], expected)
    assert distances.min(axis=0).max() < atol, optima


def test_minima_come_best_first_and_within_leaves_out_the_poor_ones():
    def steps(x):
        """Minima at x[0] = -2, 0, 2 and 4, whose values are x[0] / 2."""
        return x[0] / 2 - jnp.sin(jnp.pi * x[0]) / (2 * jnp.pi) + jnp.sin(jnp.pi * x[0] / 2) ** 2

    def f(x):
        return steps(x) + (x[1] - 1) ** 2

    optima = find(f, lower=[-2.5, -4], upper=[4.5, 5])
    np.testing.assert_allclose(
        [each.x for each in optima], [[-2, 1], [0, 1], [2, 1], [4, 1]], 0, 1e-6
    )
    np.testing.assert_allclose([each.fun for each in optima], [-1, 0, 1, 2], atol=1e-12)
    assert_are(find(f, lower=[-2.5, -4], upper=[4.5, 5], within=1.5), [[-2, 1], [0, 1]])
    assert_are(find(four_wells, within=0), CORNERS)


def test_maxima_lie_inside_and_on_the_bounds():
    optima = find(four_wells, lower=[-1.2, -2.5], upper=[0.5, 1], maximize=True)
    assert_are(optima, [[0, 0], [-1.2, 0], [0, -2.5], [-1.2, -2.5]])
    assert [each.fun for each in optima] == pytest.approx([17, 16.1936, 6.0625, 5.2561])


def test_many_basins_of_unequal_size():
    """In each coordinate, the widest basin is 16 times as wide as the narrowest."""
    roots = 2.0 ** np.arange(-2, 3)
    optima = find(
        lambda x: jnp.sum(jnp.sin(jnp.pi * jnp.log2(x)) ** 2),
        lower=0.2,
        upper=5,
        max_evals=6000,
    )
    assert_are(optima, list(itertools.product(roots, roots)))


def test_the_global_minima_of_a_rugged_function():
    centres = np.array([[-2.3, 1.1], [3.1, 2.7], [0.9, -2.9]])

    def rugged(x):
        z = x - centres
        return jnp.sum(z**2 + 0.5 * jnp.sin(23 * z) ** 2, axis=1).min()

    assert_are(find(rugged, within=1e-3, max_evals=8000), centres)


def test_a_function_that_is_rugged_at_every_scale():
    centres = np.array([[-2.3, 1.1], [3.1, 2.7]])
    octaves = np.arange(12)

    def fractal(x):
        z = x - centres
        ripples = 0.45**octaves * jnp.sin(3.7**octaves * z[..., None]) ** 2
        return jnp.min(0.1 * jnp.sum(z**2, axis=1) + ripples.sum(axis=(1, 2)))

    assert_are(find(fractal, within=1e-4, max_evals=12_000), centres)


@pytest.mark.parametrize("start", [[0, 2], [0, 0]], ids=["saddle", "maximum"])
def test_a_stationary_start_is_not_listed(start):
    assert_are(find(four_wells, x0=start), CORNERS)


def test_an_inflection_is_not_listed():
    assert_are(find(lambda x: x[0] ** 3 + x[1] ** 2, x0=[0, 0]), [[-4, 0]])


def test_close_minima_in_a_generous_box_stay_apart():
    assert_are(find(four_wells, lower=-4e4, upper=5e4, max_evals=4000), CORNERS, atol=1e-4)


@pytest.mark.parametrize(
    ("f", "count"),
    [
        (lambda x: 1 + (x[0] - 1) ** 4 + x[1] ** 6, 1),
        (lambda x: 1 + 0 * x[0], 1),
        (lambda x: jnp.maximum(jnp.abs(jnp.abs(x[0]) - 2) - 1, 0) ** 2 + x[1] ** 2, 2),
        (lambda x: (x @ x - 4) ** 2, 1),
        (lambda x: jnp.sum(jnp.floor(x) ** 2), 1),
        (lambda x: 1 - jnp.exp(-8 * jnp.sum((x - 2) ** 2)), 1),
    ],
    ids=["quartic", "constant", "two troughs", "a ring", "stairs", "a well in a plateau"],
)
def test_a_flat_floor_is_one_optimum_and_a_shelf_is_none(f, count):
    optima = find(f, upper=4, max_evals=2500)
    least = min(float(f(jnp.array(x))) for x in ([1.0, 0], [2.0, 0], [2.0, 2], [0.0, 0]))
    assert [each.fun for each in optima] == pytest.approx([least] * count, abs=1e-9)


def test_curved_floors_are_not_joined_across_a_ridge():
    optima = find(lambda x: ((x @ x - 4) * (x @ x - 9)) ** 2, upper=4, max_evals=12_000)
    assert sorted(each.x @ each.x for each in optima) == pytest.approx([4, 9])


def test_constraints_hold_and_a_saddle_on_their_edge_is_not_listed():
    """On the disc, (0, 2) meets the first-order conditions but is a maximum along the edge."""
    optima = find(
        lambda x: -(x[0] ** 2) - x[1] ** 2 / 2, constraints=lambda x: x @ x - 4, x0=[0, 2]
    )
    assert_are(optima, [[-2, 0], [2, 0]], atol=1e-5)
    assert all(each.x @ each.x <= 4 and each.violation == 0 for each in optima)
    on_circle = find(lambda x: x[0] * x[1], equalities=lambda x: x @ x - 2)
    assert_are(on_circle, [[1, -1], [-1, 1]], atol=1e-3)


def test_no_feasible_point_gives_an_empty_list_and_a_warning():
    with pytest.warns(UserWarning, match="no point was feasible"):
        optima = find(four_wells, constraints=lambda x: x @ x + 1, max_evals=200)
    assert optima == [] and "no point was feasible" in str(optima)


def test_the_default_float32_still_gives_the_digits_of_float64():
    with enable_x64(False):
        optima = find(lambda x: 1e6 + four_wells(x))
        assert jnp.zeros(1).dtype == np.float32
    assert_are(optima, CORNERS, atol=1e-4)


def test_the_key_decides_the_answer():
    def summary(key):
        optima = find(four_wells, key, max_evals=600)
        return [(each.x.tolist(), each.count) for each in optima], optima.last_found

    assert summary(1) == summary(jax.random.key(1)) != summary(2)


class Counted:
    """`four_wells` in Python, which raises `error` at the call with the number `last`."""

    def __init__(self, last=None, error=None):
        self.points = []
        self.last = last
        self.error = error

    def __call__(self, x):
        self.points.append(x)
        if len(self.points) == self.last:
            raise self.error
        return float(four_wells(x))


@pytest.mark.filterwarnings("ignore:No optimum passed")
@pytest.mark.parametrize("budget", [1, 2, 17, 150, 1500])
def test_a_python_function_is_called_within_the_budget_and_the_box(budget):
    f = Counted()
    optima = find(jaxpso.from_python(f), max_evals=budget)
    assert optima.n_evals == len(f.points) <= budget
    assert np.min(f.points) >= -4 and np.max(f.points) <= 5
    assert optima.status == jaxpso.Status.BUDGET
    if budget == 1500:
        assert_are(optima, CORNERS)
        assert 0 < optima.last_found < optima.n_evals and optima.n_evals > 0.9 * budget


def test_an_exception_or_ctrl_c_keeps_what_was_found():
    with pytest.raises(OSError, match="disk") as caught:
        find(jaxpso.from_python(Counted(1400, OSError("disk"))))
    assert_are(caught.value.result, CORNERS)
    with pytest.warns(UserWarning, match="interrupted"):
        optima = find(jaxpso.from_python(Counted(1400, KeyboardInterrupt())))
    assert_are(optima, CORNERS)
    assert optima.status == jaxpso.Status.INTERRUPTED


def test_failed_calls_count_as_nan_and_workers_change_nothing():
    def f(x):
        if x[0] > 0:
            raise ArithmeticError("diverged")
        return four_wells(x)

    answers = []
    for workers in (None, 2):
        with pytest.warns(UserWarning, match="calls failed.*diverged"):
            answers.append(find(jaxpso.from_python(f, workers=workers, on_error="nan")))
    assert_are(answers[0], [[-1, -2], [-1, 2]])
    assert str(answers[0]) == str(answers[1])


def test_the_clock_stops_it_and_the_bar_shows(capsys):
    with pytest.warns(UserWarning, match="No optimum"):
        optima = find(four_wells, max_evals=10**9, max_seconds=0, progress=True)
    assert (optima.status, optima.n_evals) == (jaxpso.Status.TIME, 0)
    assert "eval" in capsys.readouterr().err


def test_a_mixed_space_gives_the_users_names_and_values():
    """Each value of n has two minima in w, and only "b" has no better option."""
    space = {"w": jaxpso.Real(0.01, 100, log=True), "kind": jaxpso.Choice(["a", "b", "c"])}
    space["n"] = jaxpso.Integer(1, 1000, log=True)

    def f(p):
        wells = (np.log10(p["w"]) ** 2 - 1) ** 2
        return wells + (p["kind"] != "b") + min(abs(p["n"] - 3), 0.5 + abs(p["n"] - 300) / 100)

    optima = jaxpso.find_optima(jaxpso.from_python(f), 0, space=space, max_evals=3000)
    assert all(list(each.x) == ["w", "kind", "n"] for each in optima)
    found = [(each.x["n"], each.x["kind"], round(each.x["w"], 4)) for each in optima]
    assert sorted(found) == [(3, "b", 0.1), (3, "b", 10), (300, "b", 0.1), (300, "b", 10)]


def test_bits_and_orders_agree_with_an_enumeration():
    rng = np.random.default_rng(0)
    orders = list(itertools.permutations(range(4)))
    masks = list(itertools.product([False, True], repeat=3))
    values = {point: rng.random() for point in itertools.product(masks, orders)}

    def differences(first, second):
        return tuple(int(np.not_equal(a, b).sum()) for a, b in zip(first, second, strict=True))

    expected = [
        point
        for point in sorted(values, key=values.get)
        if all(
            values[p] > values[point] for p in values if differences(p, point) in {(1, 0), (0, 2)}
        )
    ]
    calls = []

    def f(x):
        calls.append(tuple(tuple(part.tolist()) for part in x))
        return values[calls[-1]]

    space = jaxpso.Binary(3), jaxpso.Permutation(4)
    optima = jaxpso.find_optima(jaxpso.from_python(f), 0, space=space)
    assert [tuple(tuple(part.tolist()) for part in each.x) for each in optima] == expected
    assert len(set(calls)) == len(calls) and optima.status == jaxpso.Status.EXHAUSTED


def test_bits_that_do_not_matter_make_no_further_optima():
    f = jaxpso.from_python(lambda bits: float(bits[0] != bits[1]))
    optima = jaxpso.find_optima(f, 0, space=jaxpso.Binary(8), max_evals=500)
    assert sorted(each.x[:2].tolist() for each in optima) == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"noisy": True}, ValueError, "noisy function"),
        ({"n_objectives": 2}, ValueError, "one objective"),
        ({"within": -1}, ValueError, "within must be at least 0"),
        ({"max_evals": 0}, ValueError, "max_evals must be"),
        ({"checkpoint": "runs"}, TypeError, "checkpoint is a keyword of run"),
        ({"whithin": 1}, TypeError, "within"),
        ({"x0": [9, 0]}, ValueError, "x0 must lie in the box"),
    ],
)
def test_bad_input_is_refused_with_the_reason(keywords, error, message):
    with pytest.raises(error, match=message):
        find(four_wells, **keywords)


def test_transformations_and_undeclared_noise_are_refused():
    for transform in (jax.jit, jax.vmap):
        with pytest.raises(TypeError, match="under jit, vmap or grad"):
            transform(lambda shift: find(lambda x: four_wells(x - shift)))(jnp.ones(2))
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="two different values at one point"):
        find(jaxpso.from_python(lambda x: four_wells(x) + rng.normal()))
    with pytest.raises(TypeError, match="already a Problem"):
        find(jaxpso.Problem(four_wells, -4, 5, 2))
