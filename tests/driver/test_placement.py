"""The choice of mode and of blocks, which are pure functions of traits and sizes."""

import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.placement import Hardware, Sizes, choose_mode, place
from jaxpso.parts import Traits
from tests.helpers import BOWL, compilations

CPU, GPU = Hardware(True, 2, 8e9), Hardware(False, 1, 8e9)


@pytest.mark.parametrize(
    ("traits", "sizes", "hardware", "mode"),
    [
        (Traits(), Sizes(4, 40, 10, 80_000), CPU, "apart"),  # 2,000 batches
        (Traits(), Sizes(4, 40, 10, 80_001), CPU, "fused"),
        (Traits(), Sizes(50, 40, 100, 10_000), CPU, "apart"),  # 5e7 numbers
        (Traits(), Sizes(51, 40, 100, 10_000), CPU, "fused"),
        (Traits(staged=True), Sizes(1, 40, 10, 400_000), CPU, "apart"),
        (Traits(staged=True), Sizes(4, 40, 10, 100_001), CPU, "fused"),
        (Traits(sequential=True), Sizes(4, 40, 10, 2001), CPU, "fused"),
        (Traits(local_search=True), Sizes(4, 40, 10, 10_001), CPU, "fused"),
        (Traits(), Sizes(1, 40, 2, 100), GPU, "fused"),
        (Traits(), Sizes(30, 40, 30, 10**7, in_python=True), CPU, "apart"),
    ],
)
def test_the_choice_of_mode(traits, sizes, hardware, mode):
    assert choose_mode(traits, sizes, hardware) == mode


@pytest.mark.parametrize(
    ("execution", "max_evals", "programs"),
    [(None, 400, 1), (None, 100_000, 2), ("fused", 400, 2), ("apart", 100_000, 1)],
)
def test_run_follows_that_choice_unless_it_is_told(execution, max_evals, programs):
    """After an edit, only the objective compiles apart, and both of the loop's programs fused."""
    keywords = {"max_evals": max_evals, "execution": execution, "target": 1e9}
    jaxpso.run("pso", BOWL, 0, 1, **keywords)
    edited = BOWL.replace(f=lambda x: x[0] ** (max_evals + programs))
    with compilations() as compiled:
        jaxpso.run("pso", edited, 0, 1, **keywords)
    assert compiled.count("jit(program)") == programs


@pytest.mark.parametrize(
    ("runs", "max_evals", "by_stage"),
    [(4, 90_000, True), (16, 3000, True), (16, 4000, False), (17, 100, False)],
)
def test_a_few_short_runs_go_stage_by_stage(runs, max_evals, by_stage):
    placed = place("apart", Traits(staged=True), Sizes(runs, 40, 10, max_evals), CPU)
    assert placed.by_stage == by_stage


@pytest.mark.parametrize("mode", placement.MODES)
@pytest.mark.parametrize("name", ["auto", "ncopso"])
def test_polish_keeps_the_blocks_of_its_variant(name, mode):
    variant, sizes = getattr(jaxpso, name)(), Sizes(30, 60, 30, 100_000, work=100)
    polished = jaxpso.polish(variant, optax.adam(1e-2))
    own = {
        "local_search": True,
        "gradients": True,
        "several_objectives": False,
        "inner_loops": True,
    }
    assert polished.traits == variant.traits._replace(**own)
    if name == "auto":
        assert place(mode, polished.traits, sizes, CPU) == place(mode, variant.traits, sizes, CPU)
        assert place("fused", polished.traits, sizes, CPU).size == 1


@given(
    st.sampled_from(placement.MODES),
    st.builds(Traits, *[st.booleans()] * 5),
    st.builds(Sizes, *[st.integers(1, 10**4)] * 4, st.integers(0, 10**6), *[st.booleans()] * 2),
    st.builds(Hardware, st.booleans(), st.integers(1, 64), st.floats(0, 1e12), st.just(1)),
)
def test_blocks_are_never_empty_or_mostly_padding(mode, traits, sizes, hardware):
    placed = place(mode, traits, sizes, hardware)
    assert 1 <= placed.size < 2 * sizes.runs
    assert 1 <= placed.threads <= (1 if sizes.in_python or mode == "plain" else hardware.cores)


@pytest.mark.parametrize(
    ("n_runs", "workers", "largest", "size"),
    [(30, 2, 16, 15), (30, 2, 8, 5), (25, 2, 16, 13), (30, 1, 30, 30), (1, 8, 16, 1)],
)
def test_blocks_are_large_and_little_padded(n_runs, workers, largest, size):
    assert placement.block_size(n_runs, workers, largest) == size
