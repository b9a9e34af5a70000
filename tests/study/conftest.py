import shutil
from pathlib import Path

import pytest

FIXTURE = Path(__file__).parent.parent / "fixtures" / "study_v1"


@pytest.fixture
def stored(tmp_path):
    """A copy of a version 1 study: two settings of pso, on Sphere at D = 2."""
    return shutil.copytree(FIXTURE, tmp_path / "study")
