PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS) -c constraints.txt

.PHONY: demo test test-slow test-all test-lowest test-newest references lint docs notebooks setup bench

# Fit simulated classrooms, and print the estimated beside the true effects.
demo: .venv/.dev
	$(BIN)/torchrem fit

# Two processes of one thread each are quicker than one of two, on tensors as small as the tests'.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

test-all: .venv/.dev
	$(PYTEST)

# The quick tests at each end of the ranges in pyproject.toml, in an environment of their own.
# ArviZ 1 needs Python 3.12: make test-newest PYTHON=python3.13
test-lowest: RESOLUTION := lowest-direct
test-newest: RESOLUTION := highest
test-lowest test-newest: .venv/.dev
	$(PIP) uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) .venv/$@
	$(BIN)/uv pip install --quiet --python .venv/$@ --resolution $(RESOLUTION) -e ".[test,joblib,slurm]"
	$(subst $(BIN),.venv/$@/bin,$(PYTEST)) -m "not slow" $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Downloads the public data, and holds our fits to the figures in tests/reference.
references: .venv/.dev
	$(BIN)/python scripts/fetch_data.py .data
	TORCHREM_DATA=.data $(PYTEST) tests/test_references.py

# To read and search it: python3 -m http.server --directory site
docs: .venv/.dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

notebooks: .venv/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" TORCHREM_PROGRESS=0 jupyter-execute --inplace docs/notebooks/*.ipynb

setup: .venv/.bench

# For example: make bench ARGS="--device cuda lesson samplers"
bench: .venv/.bench
	$(BIN)/python scripts/benchmarks/run.py $(ARGS)

# torch goes first and alone, so that a build that suits the machine is kept.
.venv/.dev: pyproject.toml constraints.txt setup.py $(wildcard csrc/*.* csrc/*/*)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) -e ".[dev,joblib,slurm]"
	touch $@

.venv/.notebooks: .venv/.dev
	$(PIP) -e ".[notebooks]"
	touch $@

.venv/.bench: .venv/.dev
	$(PIP) -e ".[bench]"
	touch $@
