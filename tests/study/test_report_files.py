"""A report replaces its own files, and never the user's."""

import os

import pytest

from jaxpso.study import _formats
from jaxpso.study._formats import Picture, Text


def write(folder, text):
    picture = Picture("ranks", "Ranks", {"png": text.encode()})
    return _formats.write(folder, "Study", [Text(text), picture])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["report.md", "report.html", "figures/ranks.png"])
@pytest.mark.parametrize("has_report", [False, True], ids=["the user's own", "edited"])
def test_a_file_of_the_users_stops_the_whole_report(name, has_report, tmp_path):
    (tmp_path / "figures").mkdir()
    if has_report:
        write(tmp_path, "first")
    (tmp_path / name).write_text("my own work")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"would overwrite {name} in"):
        write(tmp_path, "second")
    assert contents(tmp_path) == before

    (tmp_path / name).rename(tmp_path / "mine")
    assert "second" in write(tmp_path, "second").read_text()


def test_a_report_from_before_the_record_is_replaced(tmp_path):
    write(tmp_path, "first")
    (tmp_path / "jaxpso-report.json").unlink()
    assert "second" in write(tmp_path, "second").read_text()

    (tmp_path / "jaxpso-report.json").unlink()
    os.utime(tmp_path / "report.md", (0, 0))
    with pytest.raises(ValueError, match=r"would overwrite report\.md"):
        write(tmp_path, "third")
