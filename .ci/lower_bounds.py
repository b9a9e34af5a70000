"""Print each requirement of the package and of its users' extras, pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

FIRST_FOR_PYTHON_3_13 = {"numpy": "2.1.0", "pandas": "2.2.3", "matplotlib": "3.9.2"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("study", "cec", "checkpoint")]
for group in (project["dependencies"], *extras):
    for name, version in (requirement.split(">=") for requirement in group):
        if sys.version_info >= (3, 13):
            version = FIRST_FOR_PYTHON_3_13.get(name, version)
        print(f"{name}=={version}")
