import pytest

from jaxpso.study import _spec

CLEAN = """variants = ["pso", {name = "clpso", preset = "paper"}]
functions = ["sphere", "ackley"]
dims = [10]
runs = 8
max_evals = 20000
seed = 3
"""


def read(tmp_path, content):
    (tmp_path / "spec.toml").write_bytes(content)
    return [(cell.function_label, cell.file_name) for cell in _spec.read(tmp_path / "spec.toml")]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("20000", "2e4").encode(),
        CLEAN.replace("20000", '"2e4"').replace("[10]", "10").encode(),
    ],
    ids=range(10),
)
def test_ways_of_typing_the_same_spec(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN.encode())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs", "run", "unknown spec key 'run'; did you mean 'runs'"),
        ("preset", "presett", "did you mean 'preset'"),
        ("ackley", "akley", "did you mean 'ackley'"),
        ("ackley", "sphere", "functions has 'sphere' twice"),
        ("seed = 3", "seed = 3\nSeed = 4", "'seed' is given twice"),
        ("seed = 3", "seed = ", "not valid TOML.*line 6"),
        ("seed = 3", "# caf\xe9", "line 6 of the spec is not UTF-8"),
        ("[10]", "[]", "dims is empty"),
        ("[10]", "[2000000000]", "GB of memory"),
        ("= 8", "= 2e9", "GB of memory"),
        ("20000", "1e30", "max_evals must be a whole number"),
        ("20000", "10", "the first swarm of pso on sphere"),
        ('"ackley"', '"nowhere:f"', "cannot load function 'nowhere:f'"),
        ('"ackley"', '"math:cos"', "lower = -5, upper = 5"),
        ('functions = ["sphere", "ackley"]', "", "the spec has no functions"),
        ('"pso"', '"math:cos"', "must be a subclass of jaxpso.parts.Variant"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN.replace(old, new).encode("latin-1"))


def test_suites_sweeps_and_labels():
    sweep = {"name": "pso", "label": "mine", "vmax": "none", "sweep": {"c1": [1, 2], "c2": [3]}}
    cells = _spec.read({"variants": [sweep], "functions": {"name": "cec2013", "rotated": True}})
    assert len(cells) == 56
    assert str(cells[-1]) == "mine(c1=2, c2=3) on rotated cec2013_f28, D = 30"
    assert (cells[-1].variant.c1, cells[-1].variant.vmax) == (2, None)


@pytest.mark.parametrize(
    ("old", "mistake", "advice", "mended"),
    [
        (
            'preset = "paper"',
            "c = [1, 2, 3]",
            r"write sweep = {c = \[1, 2, 3\]}",
            "sweep = {c = [1, 2, 3]}",
        ),
        ("20000", "100.000", "ambiguous.* as 100000", "100000"),
        ("20000", '"100,000"', "ambiguous.* as 100000", "100000"),
        ('preset = "paper"', "n_particles = 1.000", "ambiguous.* as 1000", "n_particles = 1000"),
        ("20000", "100,000", "`max_evals = 100,000`: write .* 100_000", "100_000"),
        ('"sphere"', "\u201csphere\u201d", "straight quotes", '"sphere"'),
        ('"sphere"', "sphere", "in .quotes", '"sphere"'),
        ('preset = "paper"', "vmax = None", 'write "none"', 'vmax = "none"'),
        ('preset = "paper"', "c = .5", "as in 0.5", "c = 0.5"),
        (
            '"ackley"',
            '{name = "ackley", shifted = True}',
            "lower case",
            '{name = "ackley", shifted = true}',
        ),
        (
            '"ackley"',
            '{name = "ackley", shifted = "yes"}',
            "true or false",
            '{name = "ackley", shifted = "true"}',
        ),
        ("variants", "```toml\nvariants", "Markdown", "variants"),
        ("runs = 8", "runs: 8", "key = value", "runs = 8"),
    ],
)
def test_the_advice_works(tmp_path, old, mistake, advice, mended):
    with pytest.raises((TypeError, ValueError), match=advice):
        read(tmp_path, CLEAN.replace(old, mistake).encode())
    assert read(tmp_path, CLEAN.replace(old, mended).encode())


def test_a_key_of_the_spec_below_a_table(tmp_path):
    with pytest.raises(ValueError, match=r"runs belongs to the whole spec.* top of the file"):
        read(tmp_path, b'functions = "sphere"\n[[variants]]\nname = "pso"\nruns = 5')


def test_a_variant_of_your_own(tmp_path):
    source = "import jaxpso\nclass Mine(jaxpso.pso): pass\ntuned = Mine(c1=1)"
    (tmp_path / "own_variants.py").write_text(source)
    own = (
        '{name = "own_variants:Mine", sweep = {c2 = [1, 3]}}, {name = "own_variants:tuned", c2 = 1}'
    )
    (tmp_path / "spec.toml").write_text(f'variants = [{own}]\nfunctions = "sphere"')
    cells = _spec.read(tmp_path / "spec.toml")
    assert [(c.variant.name, c.variant.c1, c.variant.c2) for c in cells] == [
        ("mine", 2, 1),
        ("mine", 2, 3),
        ("mine", 1, 1),
    ]
