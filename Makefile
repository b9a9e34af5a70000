# Each target sets up what it needs in .venv, given Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Installing skips byte-compilation, so let Python cache the modules that it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/base.stamp
	$(BIN)/jaxpso run rlpso rastrigin --dim 30 --runs 30

test: .venv/dev.stamp
	$(BIN)/pytest -n auto --dist worksteal --nbmake

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[study,cec,checkpoint,dev]"
	touch $@
