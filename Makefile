# Each target sets up what it needs in .venv, given Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Installing skips byte-compilation, so let Python cache the modules that it does import.
unexport PYTHONDONTWRITEBYTECODE
QUICK := tests/core tests/parts tests/compile/test_programs.py tests/compat/test_minimize.py \
	tests/driver/test_run.py tests/variants/test_pso.py

.PHONY: demo test quick quick-on-device oldest lint docs accelerators

demo: .venv/base.stamp
	@echo "RLPSO with the optimum at the centre of the box, as in its paper:"
	@$(BIN)/jaxpso run rlpso rastrigin --dim 30 --runs 30
	@echo "The same with the optimum moved. Its first result came from its pull to the centre:"
	@$(BIN)/jaxpso run rlpso rastrigin --dim 30 --runs 30 --shifted

test: .venv/dev.stamp
	$(BIN)/pytest -n auto --dist worksteal --nbmake

# The shared parts and the front door, without the tests that go through every variant.
quick: .venv/dev.stamp
	$(BIN)/pytest -n auto --dist worksteal $(QUICK)

# The same in one process and with the Python at hand, as a machine with one GPU needs them.
quick-on-device:
	$(PYTHON) -m pytest $(QUICK)

# The same tests and the README's program, on the lowest versions that pyproject.toml allows.
# Those use what today's versions of their own dependencies have deprecated.
oldest: .venv-oldest/stamp
	.venv-oldest/bin/pytest -n auto --dist worksteal -W ignore::DeprecationWarning \
		$(QUICK) tests/util "tests/test_docs.py::test_examples[README.md]" \
		"tests/test_docs.py::test_examples[fitting.md]" "tests/test_docs.py::test_examples[fronts.md]"

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.stamp
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir .venv/doctrees docs site

# It needs Linux and Python 3.13, and downloads 1.7 GB. JAX=0.11.2 picks a version. The compilers get
# no network, because libtpu may otherwise look for a cloud's metadata server.
ACCELERATORS := .venv-accelerators/$(or $(JAX),newest)
accelerators: $(ACCELERATORS)/stamp
	unshare --map-root-user --net $(ACCELERATORS)/bin/python -m benchmarks.accelerators.compile $(ARGS)

# JAX must have the version of its CUDA plugin, which may lag behind. The TPU's compiler is optional.
PLUGIN_VERSION = $$($(ACCELERATORS)/bin/pip show jax-cuda13-plugin | sed -n 's/^Version: //p')
$(ACCELERATORS)/stamp: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 13) and "set PYTHON to 3.13 or later")'
	$(PYTHON) -m venv $(ACCELERATORS)
	$(ACCELERATORS)/bin/pip install --quiet --no-compile jax-cuda13-plugin$(JAX:%===%) nvidia-cuda-nvcc
	$(ACCELERATORS)/bin/pip install --quiet --no-compile --editable ".[cec]" \
		"jax==$(PLUGIN_VERSION)" "jaxlib==$(PLUGIN_VERSION)"
	$(ACCELERATORS)/bin/pip install --quiet --no-compile "jax[tpu]==$(PLUGIN_VERSION)" \
		|| echo "The TPU's compiler could not be installed, so only the GPU's will be used."
	touch $@

.venv-oldest/stamp: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/lower_bounds.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --no-compile --requirement .venv-oldest/pins.txt \
		--editable . pytest pytest-xdist hypothesis
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[study,cec,checkpoint,dev,docs]"
	touch $@
