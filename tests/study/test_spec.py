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
